"""Layers and mixtures in terms of `form`, for passes that are differentiated again or batched."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kanops.backends.interface import Backend
from kanops.edges import ByOperand, ByParameter, Edges, Experts, Kind, Routing
from kanops.ops.form import BY_DY, Form
from kanops.ops.partials import gradients, partial
from kanops.reference import passes as reference
from kanops.reference.layer import scaled_weight, widen
from kanops.reference.route import LayerFunction


def _form(backend: str, x: Tensor, edges: Edges, dy: Tensor | None) -> Form:
    wavelet = edges.kind == Kind.WAVELET
    return Form(
        backend,
        edges.kind,
        edges.variant,
        by_x=0,
        by_scale=0,
        x=x,
        v=None,
        dy=dy,
        weight=edges.weight if wavelet else scaled_weight(edges),
        base=edges.base,
        shift=edges.shift,
        scale=edges.scale if wavelet else None,
        table=edges.own_table(),
    )


def _on_kernels(chosen: Sequence[Backend], experts: Experts) -> LayerFunction:
    names = {e.kind: backend.name for e, backend in zip(experts.values(), chosen, strict=True)}

    def layer(x: Tensor, edges: Edges) -> Tensor:
        y = partial(BY_DY, _form(names[edges.kind], x, edges, None))[0]
        return y if edges.bias is None else y + edges.bias

    return layer


def forward(
    chosen: Sequence[Backend], x: Tensor, experts: Experts, routing: Routing | None
) -> Tensor:
    """In a mixture, every expert sees every row."""
    return reference.forward(x, experts, routing, _on_kernels(chosen, experts))


def backward(
    chosen: Sequence[Backend] | None,
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    dy: Tensor,
    wanted: ByOperand[bool],
) -> ByOperand[Tensor | None]:
    if dy.dtype.itemsize == 2:  # autograd rounds the gradients back
        x, dy, experts = x.float(), dy.float(), {n: widen(e) for n, e in experts.items()}
    if chosen is None:
        return reference.backward(x, experts, routing, dy, wanted)
    if routing is not None:
        return reference.backward(x, experts, routing, dy, wanted, _on_kernels(chosen, experts))

    edges, (asked,) = experts[0], wanted.experts
    names = {name for name, want in (("x", wanted.x), *asked._asdict().items()) if want} - {"bias"}
    multiplies = edges.scale is not None and edges.kind != Kind.WAVELET
    if multiplies and asked.scale:
        names = names - {"scale"} | {"weight"}
    found = gradients(_form(chosen[0].name, x, edges, dy), names)
    if multiplies and "weight" in found:
        assert edges.scale is not None
        product = found.pop("weight")
        if asked.weight:
            found["weight"] = product * edges.scale.unsqueeze(-1)
        if asked.scale:
            found["scale"] = torch.sum(product * edges.weight, -1)
    if asked.bias and edges.bias is not None:
        found["bias"] = dy.reshape(-1, *edges.bias.shape).sum(0)
    return ByOperand(found.get("x"), None, [ByParameter(*map(found.get, ByParameter._fields))])
