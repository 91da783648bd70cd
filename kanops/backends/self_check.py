"""Runs a pass on made-up numbers, and holds it to the reference's formulas in float64.

The example is small. It differs from the real call only in its sizes and values, on which no binary
depends.
"""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kanops.backends.eager.backend import PlainBackend
from kanops.backends.interface import Backend, Call, Gradients, RationalCall
from kanops.backends.passes import select_experts
from kanops.edges import ByParameter, Edges, Routing, RowList, Sizes
from kanops.precision import accumulation_dtype, matmul_precision
from kanops.reference import route as reference

# Which of dx and the parameters' gradients a backward pass gives. None is the forward pass.
Wanted = tuple[bool, ...] | None

# These sizes span more than one of most kernels' tiles, and fill the last one partly.
_ROWS = 35
_INPUTS = 18
_OUTPUTS = 17
_TERMS = 6
_ROUTING_ROWS = 393
_SPECIAL_MULTIPLE = 16  # Triton has other binaries for one group, and for a multiple of this.
_X_LIMIT = 2.4  # The example knots reach about 2.5.

# These are shares of a result's size. They catch wrong kernels, and not last bits.
_TOLERANCE = 1e-3
_COARSE_TOLERANCE = 3e-2
_LEAST_SIZE = 0.1  # A result near zero still has the rounding of its unit-sized terms.
_MESSAGE_CHARACTERS = 300  # A compiler's message is long, and ends with its cause.


def describe_error(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[-_MESSAGE_CHARACTERS:]}"


def list_wanted(dx: Tensor | None, grads: Gradients) -> Wanted:
    return tuple(map(partial(operator.is_not, None), (dx, *grads)))


def count_example_groups(real: Call) -> int:
    if real.sizes.groups % _SPECIAL_MULTIPLE == 0:
        return _SPECIAL_MULTIPLE
    return min(real.sizes.groups, 2)


def find_routing_fault(backend: Backend, like: Tensor, top_k: int) -> str | None:
    """Says what is wrong, if anything, with routing logits of this width, dtype and device."""

    def check(generator: torch.Generator) -> str | None:
        logits = torch.randn(_ROUTING_ROWS, like.shape[1], generator=generator)
        logits = logits.round(decimals=1)  # Rounding makes ties.
        found = select_experts(backend, logits.to(like), top_k)
        for actual, expected in zip(found, reference.route(logits, top_k), strict=True):
            if not torch.equal(actual.cpu(), expected):
                return "wrong routes"
        return None

    return _run_isolated(check)


def find_layer_fault(backend: Backend, real: Call, wanted: Wanted) -> str | None:
    """Says what is wrong with a pass's results, if anything. An error in it is raised."""
    has_all_bits = matmul_precision(real.dtype) in ("float32", "float64")
    tolerance = _TOLERANCE if has_all_bits else _COARSE_TOLERANCE

    def check(generator: torch.Generator) -> str | None:
        call, dy = _example_call(real, generator)
        by_formula = PlainBackend(live_splines=False)
        expected = _run_pass(by_formula, _to_float64(call), dy.cpu().double(), wanted)
        return _find_difference(_run_pass(backend, call, dy, wanted), expected, tolerance)

    return _run_isolated(check)


def find_rational_fault(backend: Any, real: RationalCall) -> str | None:
    """Does the same for both passes over a rational activation."""
    tolerance = _TOLERANCE if real.x.dtype is torch.float32 else _COARSE_TOLERANCE

    def run(backend: Any, x: Tensor, coefficients: Tensor, dy: Tensor) -> dict[str, Tensor]:
        call = RationalCall(x, coefficients, real.is_signed)
        y, dx, grad = torch.zeros_like(x), torch.zeros_like(x), torch.zeros_like(coefficients)
        backend.forward_rational(call, y)
        backend.backward_rational(call, dy, dx, grad)
        return {"the output": y, "the gradient of x": dx, "the coefficients' gradient": grad}

    def check(generator: torch.Generator) -> str | None:
        x, dy = torch.randn(2, _ROWS, _INPUTS, generator=generator).to(real.x)
        # Coefficients that are all near 1 keep a signed denominator away from zero.
        shape = (2, real.coefficients.shape[1])
        coefficients = (1 + torch.rand(shape, generator=generator) / 4).to(real.coefficients)
        example = (x, coefficients, dy)
        expected = run(PlainBackend(), *(t.cpu().double() for t in example))
        return _find_difference(run(backend, *example), expected, tolerance)

    return _run_isolated(check)


def _find_difference(
    actual: dict[str, Tensor], expected: dict[str, Tensor], tolerance: float
) -> str | None:
    for name, result in actual.items():
        size = max(float(expected[name].abs().max()), _LEAST_SIZE)
        error = float((result.cpu().double() - expected[name]).abs().max()) / size
        if not error <= tolerance:
            return f"{name} is off by {error:.2g} of its size"
    return None


def _run_isolated(check: Callable[[torch.Generator], str | None]) -> str | None:
    """Runs it in a thread of its own, where the caller's autocast, hooks and tracers are off."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(check, torch.Generator().manual_seed(0)).result()


def _example_edges(real: Edges, sizes: Sizes, generator: torch.Generator) -> Edges:
    """Makes edges of unit size, so that no term is too small for an error in it to show."""
    basis, variant = real.basis, real.variant
    groups = (sizes.groups,) if sizes.groups > 1 else ()
    edge_shape = (*groups, sizes.outputs, sizes.inputs)

    def around_one(shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, generator=generator) + 0.5

    def around_zero(like: Tensor | None, shape: tuple[int, ...]) -> Tensor | None:
        return None if like is None else (2 * around_one(shape) - 2).to(like)

    weight_shape = (*edge_shape, sizes.bases) if basis.has_features else edge_shape
    weight = around_zero(real.weight, weight_shape)
    assert weight is not None
    scale = None if real.scale is None else around_one(edge_shape).to(real.scale)
    table = None
    if real.table is not None:
        table_shape = basis.table_shape(variant, sizes.bases)
        assert table_shape is not None
        if basis.has_table_per_input:
            table_shape = (sizes.inputs, *table_shape)
        table = basis.example_table(around_one((*groups, *table_shape))).to(real.table).contiguous()
    shift = around_zero(real.shift, edge_shape)
    base = around_zero(real.base, edge_shape)
    bias = around_zero(real.bias, edge_shape[:-1])
    return Edges(basis, variant, weight, scale, shift, base, bias, table)


def _example_call(real: Call, generator: torch.Generator) -> tuple[Call, Tensor]:
    """Makes a call like the real one, and a dy, on its device and in its dtypes."""
    terms = _TERMS if real.edges.basis.has_features else 1
    sizes = Sizes(_ROWS, count_example_groups(real), _INPUTS, _OUTPUTS, terms)
    rows, groups, inputs, outputs, _ = sizes

    def random_rows(like: Tensor, width: int) -> Tensor:
        shape = (rows, groups, width) if real.rows is None else (rows, width)
        return torch.randn(shape, generator=generator).clamp(-_X_LIMIT, _X_LIMIT).to(like)

    edges = _example_edges(real.edges, sizes, generator)
    x = random_rows(real.x, inputs)
    dy = random_rows(real.x, outputs).to(real.dtype)
    derivative = real.derivative
    if derivative is not None and derivative.multiplier is not None:
        derivative = derivative._replace(multiplier=random_rows(x, inputs))
    row_list = None
    if real.rows is not None:
        top_k = real.rows.routing.gates.shape[1]
        logits = torch.randn(rows, top_k + 1, generator=generator)
        logits[0, 0] = torch.inf  # Expert 0, which is checked, has at least this row.
        indices = [t.to(x.device) for t in reference.route(logits, top_k)]
        routing = Routing(random_rows(real.rows.routing.gates, top_k), *indices)
        kept = None if real.rows.kept is None else dy.new_zeros(rows, top_k, outputs)
        row_list = RowList(routing, 0, kept)
    return Call(sizes, edges, x, tuple(dy.shape), real.dtype, row_list, derivative), dy


def _to_float64(call: Call) -> Call:
    """Copies a call to the host, in float64."""

    def copy(t: Tensor) -> Tensor:
        return t.cpu().to(torch.float64 if t.is_floating_point() else t.dtype, copy=True)

    rows = call.rows
    if rows is not None:
        kept = None if rows.kept is None else copy(rows.kept)
        rows = RowList(Routing._make(map(copy, rows.routing)), rows.expert, kept)
    derivative = call.derivative
    if derivative is not None and derivative.multiplier is not None:
        derivative = derivative._replace(multiplier=copy(derivative.multiplier))
    edges = call.edges.map(copy)
    return Call(call.sizes, edges, copy(call.x), call.y_shape, torch.float64, rows, derivative)


def _run_pass(backend: Backend, call: Call, dy: Tensor, wanted: Wanted) -> dict[str, Tensor]:
    """Returns each result, by the words that describe it in a warning."""

    def allocate(like: Tensor) -> Tensor:
        dtype = like.dtype if call.rows is None else accumulation_dtype(like.dtype)
        return torch.zeros_like(like, dtype=dtype)

    if wanted is None:
        y = allocate(dy)
        backend.forward(call, y)
        if call.rows is None or call.rows.kept is None:
            return {"the output": y}
        return {"the output": y, "an expert's output": call.rows.kept}
    dx_wanted, *parameters_wanted = wanted
    dx = allocate(call.x) if dx_wanted else None
    grads: Gradients = ByParameter._make(
        torch.zeros_like(t) if want and t is not None else None
        for t, want in zip(call.edges.parameters(), parameters_wanted, strict=True)
    )
    backend.backward(call, dy, dx, grads)
    by_name = {"x": dx} | grads._asdict()
    return {f"the gradient of {name}": g for name, g in by_name.items() if g is not None}
