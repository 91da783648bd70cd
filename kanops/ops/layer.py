"""`layer` and `dispatch`: the differentiable operations behind every module."""

from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.interface import Backend
from kanops.edges import Edges, Routing
from kanops.ops import passes, registered
from kanops.ops.checks import cast_input, check_input, edge_shape
from kanops.ops.modes import backward_needs_reference, needs_dispatcher, needs_reference
from kanops.reference.layer import widen


class Fused(torch.autograd.Function):
    """Saves its inputs and nothing else of size: backward expands the basis again."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: tuple[list[Backend], passes.Layout, tuple[Tensor, ...]],
        x: Tensor,
        gates: Tensor | None,
        *tensors: Tensor | None,
    ) -> Tensor:
        chosen, layout, indices = ctx.plan = plan
        experts = passes.unflatten(layout, tensors)
        if gates is None:
            y, kept = passes.layer_forward(chosen[0], x, experts[0]), None
        else:
            routing = Routing(gates, *indices)
            y, kept = passes.mixture_forward(chosen, x, experts, routing, ctx.needs_input_grad[2])
        ctx.save_for_backward(x, gates, kept, *tensors)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        chosen, layout, indices = ctx.plan
        x, gates, kept, *tensors = ctx.saved_tensors
        experts = passes.unflatten(layout, tensors)
        routing = None if gates is None else Routing(gates, *indices)
        wanted = ctx.needs_input_grad[1:]
        if backward_needs_reference(dy):
            return None, *passes.reference_backward(x, experts, routing, dy, wanted)
        return None, *passes.backward(chosen, x, experts, routing, kept, dy, wanted)


def layer(x: Tensor, edges: Edges) -> Tensor:
    """(..., [groups,] inputs) -> (..., [groups,] outputs)"""
    shape = edge_shape(edges)
    check_input(x, edges.weight, (*shape[:-2], shape[-1]))
    return _apply(cast_input(x, edges.weight), {0: edges}, None)


def dispatch(x: Tensor, experts: passes.Experts, routing: Routing) -> Tensor:
    """The gated sum of each row's experts. An expert computes only the rows sent to it."""
    return _apply(x, experts, routing)


def _apply(x: Tensor, experts: passes.Experts, routing: Routing | None) -> Tensor:
    if needs_reference():
        return passes.reference_forward(x, experts, routing)
    if x.dtype.itemsize == 2 and not backends.takes_half(x):
        wide = {index: widen(edges) for index, edges in experts.items()}
        return _apply(x.float(), wide, routing).to(x.dtype)
    if needs_dispatcher(x, next(iter(experts.values())).weight):
        return registered.layer_op(*registered.operands(x, experts, routing))[0]
    chosen = registered.choose_all(x, experts)
    if chosen is None:
        return passes.reference_forward(x, experts, routing)
    if not torch.is_grad_enabled():
        if routing is None:
            return passes.layer_forward(chosen[0], x, experts[0])
        return passes.mixture_forward(chosen, x, experts, routing, keep=False)[0]
    layout, tensors = passes.flatten(experts)
    gates, indices = (None, ()) if routing is None else (routing.gates, routing[1:])
    return Fused.apply((chosen, layout, indices), x, gates, *tensors)
