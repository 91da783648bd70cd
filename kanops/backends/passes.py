"""The passes over a layer, a mixture or a router on given back ends, without autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from kanops.backends.checks import check_derivative, check_gradient, check_layer, check_routing
from kanops.backends.interface import Backend, Call, Gradients
from kanops.edges import ByOperand, ByParameter, Derivative, Edges, Experts, Routing, RowList
from kanops.precision import FULL_DTYPES, HALF_DTYPES, accumulation_dtype
from kanops.reference import route as reference_route


def build_call(
    x: Tensor,
    edges: Edges,
    dtype: torch.dtype,
    rows: RowList | None = None,
    derivative: Derivative | None = None,
) -> Call:
    """Checks everything that a kernel will read."""
    sizes, edges, y_shape = check_layer(x, edges)
    if dtype is not x.dtype and (dtype not in HALF_DTYPES or x.dtype is torch.float64):
        raise TypeError(f"an input in {x.dtype} cannot have a result in {dtype}")
    if rows is not None and sizes.groups > 1:
        raise ValueError("the experts of a mixture cannot have groups")
    if derivative is not None:
        derivative = check_derivative(x, edges, derivative)
    return Call(sizes, edges, x.contiguous(), y_shape, dtype, rows, derivative)


def layer_forward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    derivative: Derivative | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    call = build_call(x, edges, dtype or x.dtype, None, derivative)
    y = x.new_empty(size=call.y_shape, dtype=dtype)  # By keyword, torch parses it faster.
    if call.sizes.rows:
        backend.forward(call, y)
    return y


def layer_backward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    dy: Tensor,
    dx_wanted: bool,
    wanted: ByParameter[bool],
    derivative: Derivative | None = None,
) -> tuple[Tensor | None, Gradients]:
    call = build_call(x, edges, dy.dtype, None, derivative)
    dy = check_gradient(dy, x, call.y_shape)
    dx = torch.empty_like(call.x) if dx_wanted else None
    grads = allocate_for_call(call, wanted)
    if call.sizes.rows and (dx_wanted or any(wanted)):
        backend.backward(call, dy, dx, grads)
    return dx, drop_unwanted(grads, wanted)


def allocate_for_call(call: Call, wanted: ByParameter[bool]) -> Gradients:
    allocate = torch.empty_like if call.sizes.rows else torch.zeros_like
    return allocate_gradients(call.edges, wanted, allocate)


def drop_unwanted(grads: Gradients, wanted: ByParameter[bool]) -> Gradients:
    return grads if wanted.weight else grads._replace(weight=None)


def allocate_gradients(
    edges: Edges, wanted: ByParameter[bool], allocate: Callable[[Tensor], Tensor]
) -> Gradients:
    """A scale that multiplies the weights has its gradient made from theirs, so it needs both."""
    if wanted.scale and not wanted.weight and edges.basis.has_features:
        wanted = wanted._replace(weight=True)
    parameters = zip(edges.parameters(), wanted, strict=True)
    return ByParameter(*[allocate(t) if want and t is not None else None for t, want in parameters])


def output_width(experts: Experts) -> int:
    widths = [edges.shape()[-2] for edges in experts.values()]
    if widths != widths[:1] * len(widths):
        raise ValueError(f"the experts must agree on out_features, got {widths}")
    return widths[0]


def _find_runs(
    backends: Sequence[Backend], calls: list[Call], wanted: Sequence[object]
) -> list[tuple[Any, slice]]:
    """Cuts the experts into runs that their back end may take together. No rows give no runs."""
    runs: list[tuple[Any, slice]] = []
    for n, backend in enumerate(backends if calls[0].sizes.rows else ()):
        can_join = n > 0 and backend is backends[n - 1] and hasattr(backend, "forward_together")
        if can_join and wanted[n] == wanted[n - 1] and _are_alike(calls[n - 1], calls[n]):
            runs[-1] = (backend, slice(runs[-1][1].start, n + 1))
        else:
            runs.append((backend, slice(n, n + 1)))
    return runs


def _are_alike(first: Call, second: Call) -> bool:
    """Whether the second is the next expert, and differs from the first only in its values."""
    assert first.rows is not None and second.rows is not None
    if first.edges[:2] != second.edges[:2] or second.rows.expert != first.rows.expert + 1:
        return False
    first_kinds, second_kinds = (
        [t if t is None else (t.shape, t.dtype) for t in call.edges.tensors()]
        for call in (first, second)
    )
    return first.edges.basis.has_features and first_kinds == second_kinds


def mixture_forward(
    backends: Sequence[Backend],
    x: Tensor,
    experts: Experts,
    routing: Routing,
    keep: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor | None]:
    """Returns the output and, if `keep`, each pair's ungated result."""
    routing = check_routing(x, routing, list(experts))
    x = x.contiguous()
    width = output_width(experts)
    y = x.new_zeros((x.shape[0], width), dtype=accumulation_dtype(x.dtype))
    kept = None
    if keep:
        # Nothing here writes the pairs of an expert that runs as a module of its own.
        has_every_expert = len(experts) == routing.bounds.shape[0] - 1
        allocate = x.new_empty if has_every_expert else x.new_zeros
        kept = allocate((*routing.gates.shape, width), dtype=dtype)
    calls = [build_call(x, edges, dtype, RowList(routing, n, kept)) for n, edges in experts.items()]
    for backend, run in _find_runs(backends, calls, [None] * len(calls)):
        if len(calls[run]) > 1 and backend.forward_together(calls[run], y):
            continue
        for call in calls[run]:
            backend.forward(call, y)
    return y.to(dtype), kept


def mixture_backward(
    backends: Sequence[Backend],
    x: Tensor,
    experts: Experts,
    routing: Routing,
    kept: Tensor | None,
    dy: Tensor,
    wanted: ByOperand[bool],
) -> ByOperand[Tensor | None]:
    routing = check_routing(x, routing, list(experts))
    x = x.contiguous()
    dy = check_gradient(dy, x, (x.shape[0], output_width(experts)))
    dgates = None
    if wanted.gates and kept is not None:
        dgates = (kept * dy.unsqueeze(1)).sum(-1, dtype=routing.gates.dtype)
    dx = torch.zeros_like(x, dtype=accumulation_dtype(x.dtype)) if wanted.x else None
    calls = [build_call(x, edges, dy.dtype, RowList(routing, n)) for n, edges in experts.items()]
    grads = list(map(allocate_for_call, calls, wanted.experts))
    for backend, run in _find_runs(backends, calls, wanted.experts):
        if dx is None and not any(wanted.experts[run.start]):
            continue
        if len(calls[run]) > 1 and backend.backward_together(calls[run], dy, dx, grads[run]):
            continue
        for call, own in zip(calls[run], grads[run], strict=True):
            backend.backward(call, dy, dx, own)
    grads = list(map(drop_unwanted, grads, wanted.experts))
    return ByOperand(None if dx is None else dx.to(x.dtype), dgates, grads)


def allocate_routes(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    if logits.dim() != 2 or not 1 <= top_k <= logits.shape[1]:
        raise ValueError(f"cannot choose {top_k} experts from logits of shape {logits.shape}")
    if logits.dtype not in FULL_DTYPES:
        raise TypeError(f"logits must be float32 or float64, got {logits.dtype}")
    rows, experts = logits.shape
    return (
        logits.new_empty((rows, top_k), dtype=torch.int64),
        logits.new_empty(rows * top_k, dtype=torch.int64),
        logits.new_empty(experts + 1, dtype=torch.int64),
    )


def select_experts(
    backend: Backend | None, logits: Tensor, top_k: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns `chosen`, `pairs` and `bounds` of a Routing."""
    indices = allocate_routes(logits, top_k)
    if backend is None or not logits.shape[0]:
        return reference_route.route(logits, top_k)
    backend.route(logits.contiguous(), *indices)
    return indices
