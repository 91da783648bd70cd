"""`layer` and `dispatch`: the differentiable operations behind every module."""

from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import live_splines, passes
from kanops.backends.checks import check_input, edge_shape, result_dtype
from kanops.backends.interface import Backend
from kanops.edges import ByOperand, ByParameter, Edges, Experts, Routing
from kanops.ops import derivatives, flat, registered
from kanops.ops.modes import (
    is_last_derivative,
    is_plain,
    is_transformed,
    needs_dispatcher,
    needs_reference,
)
from kanops.reference import passes as reference
from kanops.reference.layer import autocast_dtype, widen

_WIDE = (torch.float32, torch.float64)
_NO_PARAMETERS = ByParameter(False, False, False, False, False)


class Layer(torch.autograd.Function):
    """Saves its inputs and nothing else of size: backward expands the basis again."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: tuple[Backend, Edges, torch.dtype | None],
        x: Tensor,
        *tensors: Tensor | None,
    ) -> Tensor:
        backend, edges, dtype = plan
        ctx.backend, ctx.basis = backend, (edges.kind, edges.variant)
        ctx.save_for_backward(x, *tensors)
        return passes.layer_forward(backend, x, edges, None, dtype)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        edges = Edges(*ctx.basis, *tensors)
        _, dx_wanted, *needed, _table = ctx.needs_input_grad
        wanted = ByParameter(*needed) if flat.any_gradient_used(ctx, 1) else _NO_PARAMETERS
        if is_last_derivative(dy):
            dx, grads = passes.layer_backward(ctx.backend, x, edges, dy, dx_wanted, wanted)
        else:
            asked = ByOperand(dx_wanted, False, [wanted])
            dx, _, (grads,) = derivatives.backward([ctx.backend], x, {0: edges}, None, dy, asked)
        return None, dx, *grads, None


class Mixture(torch.autograd.Function):
    """Saves each pair's ungated result too, if the gates need it for their gradient."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: tuple[list[Backend], flat.Layout, list[Tensor], torch.dtype],
        *tensors: Tensor | None,
    ) -> Tensor:
        chosen, layout, indices, dtype = ctx.plan = plan
        x, experts, routing = flat.unflatten(tensors, layout, indices)
        assert routing is not None
        keep = flat.by_operand(ctx.needs_input_grad[1:]).gates
        y, kept = passes.mixture_forward(chosen, x, experts, routing, keep, dtype)
        ctx.save_for_backward(kept, *tensors)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        chosen, layout, indices, _ = ctx.plan
        kept, *tensors = ctx.saved_tensors
        x, experts, routing = flat.unflatten(tensors, layout, indices)
        assert routing is not None
        wanted = flat.by_operand(ctx.needs_input_grad[1:])
        if not flat.any_gradient_used(ctx, 2):
            wanted = wanted._replace(experts=[_NO_PARAMETERS] * len(experts))
        if is_last_derivative(dy):
            grads = passes.mixture_backward(chosen, x, experts, routing, kept, dy, wanted)
        else:
            grads = derivatives.backward(chosen, x, experts, routing, dy, wanted)
        return None, *flat.in_order(grads, None)


def layer(x: Tensor, edges: Edges) -> Tensor:
    """(..., [groups,] inputs) -> (..., [groups,] outputs)"""
    weight = edges.weight
    # The usual call goes straight to the kernels, whose own checks are all that it needs.
    usual = is_plain(x, weight) and x.dtype is weight.dtype and autocast_dtype(x) is None
    if usual and x.dtype in _WIDE and (backend := backends.choose(x, edges)) is not None:
        return _run_layer(backend, x, edges)
    shape = edge_shape(edges)
    check_input(x, weight, (*shape[:-2], shape[-1]))
    return dispatch(x, {0: edges}, None, result_dtype(x, weight))


def _run_layer(
    backend: Backend, x: Tensor, edges: Edges, dtype: torch.dtype | None = None
) -> Tensor:
    if torch.is_grad_enabled():
        return Layer.apply((backend, edges, dtype), x, *edges[2:])
    return passes.layer_forward(backend, x, edges, None, dtype)


def dispatch(x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype) -> Tensor:
    """The gated sum of each row's experts, in `dtype`. An expert computes only its own rows.

    With no routing, `experts` is one layer, numbered 0.
    """
    compiling = torch.compiler.is_compiling()
    by_formula = needs_reference() or (compiling and backends.has_no_kernels(x))
    transformed = not compiling and is_transformed()
    if dtype.itemsize == 2:
        in_float32 = by_formula or transformed or not backends.takes_half(x)
        if in_float32 or x.dtype is torch.float32:
            experts = {index: widen(edges) for index, edges in experts.items()}
        if in_float32:
            return dispatch(x.float(), experts, routing, torch.float32).to(dtype)
    if by_formula:
        run = reference.layer if needs_reference() else live_splines.layer
        return reference.forward(x, experts, routing, run)
    if not transformed and needs_dispatcher(x, next(iter(experts.values())).weight):
        return registered.run(x, experts, routing, dtype)
    chosen = backends.choose_all(x, experts, dtype)
    if chosen is None:
        return reference.forward(x, experts, routing).to(dtype)
    if transformed:
        return derivatives.forward(chosen, x, experts, routing)
    if routing is None:
        return _run_layer(chosen[0], x, experts[0], dtype)
    if not torch.is_grad_enabled():
        return passes.mixture_forward(chosen, x, experts, routing, False, dtype)[0]
    tensors, layout, indices = flat.flatten(x, experts, routing)
    return Mixture.apply((chosen, layout, indices, dtype), *tensors)
