"""Layers and mixtures in terms of `form`, for passes that are differentiated again or batched."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.interface import Backend
from kanops.edges import ByOperand, ByParameter, Edges, Experts, Kind, Routing
from kanops.ops.form import BY_DY, Form
from kanops.ops.partials import gradients, partial
from kanops.reference import passes as reference
from kanops.reference.layer import scaled_weight


def _able(chosen: Sequence[Backend] | None) -> str | None:
    """The name of a back end that has derivatives for all the experts, if there is one."""
    if chosen is None:
        return None
    if all(backend is chosen[0] and backend.derivatives for backend in chosen):
        return chosen[0].name
    backends.announce("on a GPU, higher derivatives and torch.func run on the slow reference")
    return None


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
        table=edges.table,
    )


def _layer(backend: str, x: Tensor, edges: Edges) -> Tensor:
    y = partial(BY_DY, _form(backend, x, edges, None))[0]
    return y if edges.bias is None else y + edges.bias


def forward(
    chosen: Sequence[Backend], x: Tensor, experts: Experts, routing: Routing | None
) -> Tensor:
    """In a mixture, every expert sees every row."""
    if (backend := _able(chosen)) is None:
        return reference.forward(x, experts, routing)
    return reference.forward(x, experts, routing, functools.partial(_layer, backend))


def backward(
    chosen: Sequence[Backend] | None,
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    dy: Tensor,
    wanted: ByOperand[bool],
) -> ByOperand[Tensor | None]:
    if (backend := _able(chosen)) is None:
        return reference.backward(x, experts, routing, dy, wanted)
    if routing is not None:
        return reference.backward(
            x, experts, routing, dy, wanted, functools.partial(_layer, backend)
        )

    edges, (asked,) = experts[0], wanted.experts
    names = {name for name, want in (("x", wanted.x), *asked._asdict().items()) if want} - {"bias"}
    multiplies = edges.scale is not None and edges.kind != Kind.WAVELET
    if multiplies and asked.scale:
        names = names - {"scale"} | {"weight"}
    found = gradients(_form(backend, x, edges, dy), names)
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
