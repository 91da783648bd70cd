"""The passes over a layer, a mixture or a router on given back ends, without autograd."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kanops.backends.checks import FLOATS, checked, checked_routing, edge_shape, fit
from kanops.backends.interface import Backend, Call, Gradients
from kanops.edges import (
    MAX_DERIVATIVE,
    ByOperand,
    ByParameter,
    Derivative,
    Edges,
    Experts,
    Kind,
    Routing,
    RowList,
)
from kanops.reference import route as reference_route


def output_width(experts: Experts) -> int:
    widths = [edge_shape(edges)[-2] for edges in experts.values()]
    if any(width != widths[0] for width in widths):
        raise ValueError(f"the experts must agree on out_features, got {widths}")
    return widths[0]


def _sum_dtype(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.float32)


def _call(
    x: Tensor,
    edges: Edges,
    dtype: torch.dtype,
    rows: RowList | None = None,
    derivative: Derivative | None = None,
) -> Call:
    sizes, edges, y_shape = checked(x, edges)
    if dtype is not x.dtype and not (dtype in FLOATS[2:] and x.dtype.itemsize <= 4):
        raise TypeError(f"an input in {x.dtype} cannot have a result in {dtype}")
    if rows is not None and sizes.groups > 1:
        raise ValueError("the experts of a mixture cannot have groups")
    if derivative is not None:
        derivative = _checked_derivative(x, edges, derivative)
    return Call(sizes, edges, x.contiguous(), y_shape, dtype, rows, derivative)


def _checked_derivative(x: Tensor, edges: Edges, derivative: Derivative) -> Derivative:
    by_x, by_scale, multiplier = derivative
    if min(by_x, by_scale) < 0 or by_x + by_scale >= MAX_DERIVATIVE:
        raise ValueError(
            f"the kernels have derivatives below order {MAX_DERIVATIVE}, not {by_x + by_scale}; "
            'use kanops.backend("reference")'
        )
    if (by_scale and edges.kind != Kind.WAVELET) or (multiplier is not None and not by_x):
        raise ValueError("only wavelets have a derivative by scale, and only one by x a multiplier")
    if multiplier is None:
        return derivative
    return Derivative(by_x, by_scale, fit("multiplier", multiplier, x.shape, x.dtype, x.device))


def _checked_gradient(dy: Tensor, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if dy.shape != shape or dy.device != x.device:
        raise ValueError("the gradient does not have the shape and device of the output")
    return dy.contiguous()


def layer_forward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    derivative: Derivative | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    call = _call(x, edges, dtype or x.dtype, None, derivative)
    y = x.new_empty(call.y_shape) if dtype is None else x.new_empty(call.y_shape, dtype=dtype)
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
    call = _call(x, edges, dy.dtype, None, derivative)
    dy = _checked_gradient(dy, x, call.y_shape)
    dx = torch.empty_like(call.x) if dx_wanted else None
    return dx, _backward(backend, call, dy, dx, wanted)


def _backward(
    backend: Backend, call: Call, dy: Tensor, dx: Tensor | None, wanted: ByParameter[bool]
) -> Gradients:
    # The gradient of a scale that multiplies the weights is made from theirs.
    helps = wanted.scale and not wanted.weight and call.edges.kind != Kind.WAVELET
    needed = wanted._replace(weight=True) if helps else wanted
    allocate = torch.empty_like if call.sizes.rows else torch.zeros_like
    pairs = zip(call.edges[2:], needed, strict=False)
    grads = ByParameter(*[allocate(t) if need and t is not None else None for t, need in pairs])
    if call.sizes.rows and (dx is not None or any(needed)):
        backend.backward(call, dy, dx, grads)
    return grads._replace(weight=None) if helps else grads


def mixture_forward(
    backends: Sequence[Backend],
    x: Tensor,
    experts: Experts,
    routing: Routing,
    keep: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor | None]:
    """The output and, if `keep`, each pair's ungated result."""
    routing = checked_routing(x, routing, list(experts))
    x, width = x.contiguous(), output_width(experts)
    y = x.new_zeros((len(x), width), dtype=_sum_dtype(x))
    kept = None
    if keep:
        complete = len(experts) == len(routing.bounds) - 1
        kept = (x.new_empty if complete else x.new_zeros)(
            (*routing.gates.shape, width), dtype=dtype
        )
    for backend, (index, edges) in zip(backends, experts.items(), strict=True):
        call = _call(x, edges, dtype, RowList(routing, index, kept))
        if call.sizes.rows:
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
    routing = checked_routing(x, routing, list(experts))
    x, dy = x.contiguous(), _checked_gradient(dy, x, (len(x), output_width(experts)))
    dgates = None
    if wanted.gates and kept is not None:
        dgates = (kept * dy.unsqueeze(1)).sum(-1, dtype=routing.gates.dtype)
    dx = torch.zeros_like(x, dtype=_sum_dtype(x)) if wanted.x else None
    grads = [
        _backward(backend, _call(x, edges, dy.dtype, RowList(routing, index)), dy, dx, asked)
        for backend, (index, edges), asked in zip(
            backends, experts.items(), wanted.experts, strict=True
        )
    ]
    return ByOperand(None if dx is None else dx.to(x.dtype), dgates, grads)


def allocate_routes(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    if logits.dim() != 2 or not 1 <= top_k <= logits.shape[1]:
        raise ValueError(f"cannot choose {top_k} experts from logits of shape {logits.shape}")
    if logits.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"logits must be float32 or float64, got {logits.dtype}")
    rows, experts = logits.shape
    return (
        logits.new_empty((rows, top_k), dtype=torch.int64),
        logits.new_empty(rows * top_k, dtype=torch.int64),
        logits.new_empty(experts + 1, dtype=torch.int64),
    )


def select_on(backend: Backend | None, logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    """`chosen`, `pairs` and `bounds` of a Routing."""
    indices = allocate_routes(logits, top_k)
    if backend is None or not len(logits):
        return reference_route.route(logits, top_k)
    backend.route(logits.contiguous(), *indices)
    return indices
