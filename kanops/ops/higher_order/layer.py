"""Layers and mixtures in terms of `Form`, for passes that are differentiated again or batched."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kanops.backends.interface import Backend, Gradients
from kanops.edges import ByOperand, ByParameter, Edges, Experts, Routing
from kanops.ops.higher_order.form import BY_DY, Form
from kanops.ops.higher_order.partials import gradients, partial
from kanops.precision import HALF_DTYPES
from kanops.reference import passes as reference
from kanops.reference.layer import scaled_weight
from kanops.reference.route import LayerFunction


def forward(
    chosen: Sequence[Backend], x: Tensor, experts: Experts, routing: Routing | None
) -> Tensor:
    """In a mixture, every expert sees every row."""
    return reference.forward(x, experts, routing, _layer_on_kernels(chosen, experts))


def backward(
    chosen: Sequence[Backend] | None,
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    dy: Tensor,
    wanted: ByOperand[bool],
) -> ByOperand[Tensor | None]:
    """Returns gradients that are themselves differentiable."""
    if dy.dtype in HALF_DTYPES:  # Autograd rounds the gradients back.
        x, dy = x.float(), dy.float()
        experts = {index: edges.map(Tensor.float) for index, edges in experts.items()}
    if chosen is None:
        return reference.backward(x, experts, routing, dy, wanted)
    if routing is not None:
        run = _layer_on_kernels(chosen, experts)
        return reference.backward(x, experts, routing, dy, wanted, run)
    dx, grads = _layer_backward(chosen[0], x, experts[0], dy, wanted.x, wanted.experts[0])
    return ByOperand(dx, None, [grads])


def _build_form(backend: str, x: Tensor, edges: Edges, dy: Tensor | None) -> Form:
    if edges.basis.has_features:
        weight, scale = scaled_weight(edges), None
    else:
        weight, scale = edges.weight, edges.scale
    return Form(
        backend,
        edges.basis.kind,
        edges.variant,
        by_x=0,
        by_scale=0,
        x=x,
        v=None,
        dy=dy,
        weight=weight,
        base=edges.base,
        shift=edges.shift,
        scale=scale,
        table=edges.table_snapshot(),
    )


def _layer_on_kernels(chosen: Sequence[Backend], experts: Experts) -> LayerFunction:
    names = {e.basis: backend.name for e, backend in zip(experts.values(), chosen, strict=True)}

    def layer(x: Tensor, edges: Edges) -> Tensor:
        y = partial(BY_DY, _build_form(names[edges.basis], x, edges, None))[0]
        return y if edges.bias is None else y + edges.bias

    return layer


def _layer_backward(
    backend: Backend, x: Tensor, edges: Edges, dy: Tensor, dx_wanted: bool, asked: ByParameter[bool]
) -> tuple[Tensor | None, Gradients]:
    # The form holds scale * weight as one tensor, whose gradient gives both of theirs.
    multiplier = edges.scale if edges.basis.has_features else None
    of_form = asked._replace(bias=False)
    if multiplier is not None:
        of_form = of_form._replace(weight=asked.weight or asked.scale, scale=False)
    names = {name for name, want in of_form._asdict().items() if want}
    if dx_wanted:
        names.add("x")
    found = gradients(_build_form(backend.name, x, edges, dy), names)

    if multiplier is not None and "weight" in found:
        by_scaled_weight = found.pop("weight")
        if asked.weight:
            found["weight"] = by_scaled_weight * multiplier.unsqueeze(-1)
        if asked.scale:
            found["scale"] = torch.sum(by_scaled_weight * edges.weight, -1)
    if asked.bias and edges.bias is not None:
        found["bias"] = dy.reshape(-1, *edges.bias.shape).sum(0)
    return found.get("x"), ByParameter(*map(found.get, ByParameter._fields))
