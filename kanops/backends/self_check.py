"""Runs a pass on made-up numbers, and holds it to the reference's formulas in float64.

The example differs from the real call only in its rows and values, so it runs the same binaries.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from kanops.backends.eager.backend import PlainBackend
from kanops.backends.interface import Backend, Call, Gradients
from kanops.backends.passes import select_experts
from kanops.edges import ByParameter, Edges, Routing, RowList
from kanops.precision import accumulation_dtype
from kanops.reference import route as reference

# Which of dx and the parameters' gradients a backward pass gives. None is the forward pass.
Wanted = tuple[bool, ...] | None

# These counts of rows span several of any kernel's tiles, and fill the last one partly.
_LAYER_ROWS = 131
_ROUTING_ROWS = 393
# A wide layer gets fewer rows, to keep the float64 pass on the host short.
_MOST_EDGE_EVALUATIONS = 1 << 22
_LEAST_ROWS = 3
_X_LIMIT = 2.4  # The example knots reach about 2.5.

# These are shares of a result's size. They catch wrong kernels, and not last bits.
_TOLERANCE = 1e-3
_COARSE_TOLERANCE = 3e-2
_LEAST_SIZE = 0.1  # A result near zero still has the rounding of its unit-sized terms.
_MESSAGE_CHARACTERS = 300  # A compiler's message is long, and ends with its cause.


def describe_error(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[-_MESSAGE_CHARACTERS:]}"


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


def find_layer_fault(backend: Backend, real: Call, wanted: Wanted, coarse: bool) -> str | None:
    """Says what is wrong with a pass, if anything. `coarse` products have only 8 to 11 bits."""
    tolerance = _COARSE_TOLERANCE if coarse else _TOLERANCE

    def check(generator: torch.Generator) -> str | None:
        call, dy = _example_call(real, generator)
        by_formula = PlainBackend(live_splines=False)
        expected = _run_pass(by_formula, _to_float64(call), dy.cpu().double(), wanted)
        for name, actual in _run_pass(backend, call, dy, wanted).items():
            size = max(float(expected[name].abs().max()), _LEAST_SIZE)
            error = float((actual.cpu().double() - expected[name]).abs().max()) / size
            if not error <= tolerance:
                return f"{name} is off by {error:.2g} of its size"
        return None

    return _run_isolated(check)


def _run_isolated(check: Callable[[torch.Generator], str | None]) -> str | None:
    """Runs it in a thread of its own, where the caller's autocast, hooks and tracers are off."""
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(check, torch.Generator().manual_seed(0)).result()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Compilers and drivers raise all kinds.
            return describe_error(error)


def _example_edges(real: Edges, generator: torch.Generator) -> Edges:
    """Makes edges of unit size, so that no term is too small for an error in it to show."""

    def around_one(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator) + 0.5

    edges = real.map(lambda t: (2 * around_one(t) - 2).to(t))
    if real.table is not None:
        edges = edges.replace(table=real.basis.example_table(around_one(real.table)).to(real.table))
    if real.scale is not None:
        edges = edges.replace(scale=around_one(real.scale).to(real.scale))
    return edges


def _example_call(real: Call, generator: torch.Generator) -> tuple[Call, Tensor]:
    """Makes a call like the real one, and a dy, on its device and in its dtypes."""
    _, groups, inputs, outputs, _ = real.sizes
    affordable_rows = _MOST_EDGE_EVALUATIONS // (groups * inputs * outputs)
    rows = max(_LEAST_ROWS, min(_LAYER_ROWS, affordable_rows))

    def random_rows(like: Tensor, width: int) -> Tensor:
        shape = (rows, groups, width) if real.rows is None else (rows, width)
        return torch.randn(shape, generator=generator).clamp(-_X_LIMIT, _X_LIMIT).to(like)

    edges = _example_edges(real.edges, generator)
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
    sizes = real.sizes._replace(rows=rows)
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
