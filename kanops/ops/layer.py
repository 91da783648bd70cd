"""`layer` and `dispatch`: the differentiable operations behind every module.

The usual call is an eager one in float32 or float64. It goes from `layer` through `LayerFunction`
to `backends.passes`, and meets nothing else. On a CPU, its repeats take the plan that it left in
`backends.cpu.plans`. Every other call leaves by a side door in `dispatch`, or by one of its
own if the basis itself is being trained.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends import passes
from kanops.backends.checks import check_input, check_shapes, result_dtype
from kanops.backends.cpu import plans
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.eager import live_splines
from kanops.backends.interface import Backend
from kanops.backends.loading import announce
from kanops.edges import NO_PARAMETERS, ByOperand, ByParameter, Edges, Experts, Routing
from kanops.ops import custom_ops, modes, ridges
from kanops.ops.higher_order import layer as higher_order
from kanops.ops.mixture import run_mixture
from kanops.precision import FULL_DTYPES, HALF_DTYPES, autocast_dtype, upcast
from kanops.reference import passes as reference
from kanops.reference.layer import linear


def layer(x: Tensor, edges: Edges) -> Tensor:
    """(..., [groups,] inputs) -> (..., [groups,] outputs)"""
    is_default = modes.is_default_cpu_call(x)
    table = edges.table
    may_train_table = table is not None and (table.requires_grad or not is_default)
    if may_train_table and modes.trains_table(edges):
        return _layer_with_trained_table(x, edges, is_default)
    if is_default and (plan := plans.find(x, edges.basis, edges.variant, edges[2:])) is not None:
        if torch.is_grad_enabled():
            return LayerFunction.apply((plan.backend, edges, plan.forward), x, *edges[2:])
        return plan.run(x, edges[2:])
    weight = edges.weight
    is_usual = (
        modes.is_eager(x, weight)
        and x.dtype is weight.dtype
        and x.dtype in FULL_DTYPES
        and autocast_dtype(x) is None
    )
    if is_usual and (backend := backends.choose(x, edges)) is not None:
        y = _run_layer(backend, x, edges)
        if is_default:
            plans.remember(backend, x, edges, y)
        return y
    return dispatch(x, {0: edges}, None, _check_call(x, edges))


def _check_call(x: Tensor, edges: Edges) -> torch.dtype:
    """Returns the dtype of the result."""
    check_shapes(edges)
    *groups, _, inputs = edges.shape()
    check_input(x, edges.weight, (*groups, inputs))
    return result_dtype(x, edges.weight)


def _layer_with_trained_table(x: Tensor, edges: Edges, is_default: bool) -> Tensor:
    dtype = _check_call(x, edges)
    as_ridges = ridges.to_ridges(edges)
    if as_ridges is None:
        if not torch.compiler.is_compiling():
            announce(
                f"the kernels have no gradient for the table of a {edges.basis.name} basis; "
                "using the formula"
            )
        return reference.forward(upcast(x), {0: edges.map(upcast)}, None).to(dtype)
    spread = partial(_layer_on_spread_inputs, dtype=dtype)
    backend = backends.choose(x, as_ridges) if is_default and dtype in FULL_DTYPES else None
    if isinstance(backend, CpuBackend) and modes.is_eager(edges.weight):
        settings = (backend, as_ridges.variant, spread)
        return ridges.RidgeFunction.apply(settings, x, *as_ridges.tensors())
    return spread(x, as_ridges)


def _layer_on_spread_inputs(x: Tensor, edges: Edges, dtype: torch.dtype) -> Tensor:
    arguments, spread = ridges.spread_inputs(x, edges)
    y = dispatch(arguments, {0: spread}, None, dtype)
    return y if edges.base is None else y + linear(nn.functional.silu(x), edges.base)


def _run_layer(
    backend: Backend, x: Tensor, edges: Edges, dtype: torch.dtype | None = None
) -> Tensor:
    run = partial(passes.layer_forward, backend, dtype=dtype)
    if torch.is_grad_enabled():
        return LayerFunction.apply((backend, edges, run), x, *edges.tensors())
    return run(x, edges)


class LayerFunction(torch.autograd.Function):
    """Saves its inputs and nothing else of size: backward expands the basis again."""

    @staticmethod
    def forward(
        ctx: Any,
        call: tuple[Backend, Edges, Callable[[Tensor, Edges], Tensor]],
        x: Tensor,
        *tensors: Tensor | None,
    ) -> Tensor:
        backend, edges, run = call
        ctx.settings = (backend, edges.basis, edges.variant)
        ctx.save_for_backward(x, *tensors)
        return run(x, edges)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        backend, basis, variant = ctx.settings
        x, *tensors = ctx.saved_tensors
        edges = Edges(basis, variant, *tensors)
        _call, dx_wanted, *needed, _table = ctx.needs_input_grad
        wanted = ByParameter(*needed) if modes.any_gradient_used(ctx, start=1) else NO_PARAMETERS
        if modes.is_last_derivative(dy):
            dx, grads = passes.layer_backward(backend, x, edges, dy, dx_wanted, wanted)
        else:
            asked = ByOperand(dx_wanted, False, [wanted])
            dx, _, (grads,) = higher_order.backward([backend], x, {0: edges}, None, dy, asked)
        return None, dx, *grads, None


def dispatch_checked(x: Tensor, experts: Experts, routing: Routing) -> Tensor:
    """Checks (rows, inputs) against each expert, and calls `dispatch`."""
    outputs = None
    for edges in experts.values():
        shape = edges.weight.shape[:-1] if edges.basis.has_features else edges.weight.shape
        outputs = outputs or shape[-2]
        if shape != (outputs, x.shape[1]):
            raise ValueError(
                f"each expert must have ({outputs}, {x.shape[1]}) edges for this input, and no "
                f"groups; one has {tuple(shape)}"
            )
    return dispatch(x, experts, routing, result_dtype(x, edges.weight))


def dispatch(x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype) -> Tensor:
    """Returns the gated sum of each row's experts, in `dtype`. An expert computes only its rows.

    With no routing, `experts` is one layer, numbered 0.
    """
    if dtype in HALF_DTYPES:
        return _dispatch_half_precision(x, experts, routing, dtype)
    return _dispatch_by_mode(x, experts, routing, dtype)


def _dispatch_half_precision(
    x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype
) -> Tensor:
    """Only GPU kernels and the plain back end take half precision. All else runs in float32."""
    needs_float32 = (
        modes.needs_reference()
        or modes.needs_plain_operations(x)
        or modes.is_transformed_eagerly()
        or not backends.takes_half(x)
    )
    if needs_float32 or x.dtype is torch.float32:
        experts = {index: edges.map(Tensor.float) for index, edges in experts.items()}
    if needs_float32:
        return _dispatch_by_mode(x.float(), experts, routing, torch.float32).to(dtype)
    return _dispatch_by_mode(x, experts, routing, dtype)


def _dispatch_by_mode(
    x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype
) -> Tensor:
    # ONNX and torch.jit.trace get the formulas, as does a compiler on a device without kernels.
    if modes.needs_reference():
        return reference.forward(x, experts, routing)
    if modes.needs_plain_operations(x):
        return reference.forward(x, experts, routing, live_splines.layer)

    # torch.compile, torch.export, dispatch modes and tensor subclasses get registered operators.
    transformed = modes.is_transformed_eagerly()
    if not transformed and modes.needs_dispatcher(x, next(iter(experts.values())).weight):
        return custom_ops.run(x, experts, routing, dtype)

    chosen = backends.choose_all(x, experts, dtype)
    if chosen is None:
        return reference.forward(x, experts, routing).to(dtype)

    # torch.func and forward mode get the functions that have rules for them.
    if transformed:
        return higher_order.forward(chosen, x, experts, routing)

    if routing is None:
        return _run_layer(chosen[0], x, experts[0], dtype)
    return run_mixture(chosen, x, experts, routing, dtype)
