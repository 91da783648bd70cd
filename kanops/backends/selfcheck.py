"""Rehearses a pass on made-up numbers, and holds it to the reference's formulas in float64.

The rehearsal differs from the real call only in its rows and values, so it runs the same binaries.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from kanops.backends.interface import Backend, Call, Gradients
from kanops.backends.passes import select_on
from kanops.backends.plain import PlainBackend
from kanops.edges import ByParameter, Edges, Kind, Routing, RowList
from kanops.reference import route as reference
from kanops.reference.polynomial import chebyshev_recurrence

# Which of dx and the parameters' gradients a backward pass gives. None is the forward pass.
Wanted = tuple[bool, ...] | None


def _fault(check: Callable[[torch.Generator], str | None]) -> str | None:
    """In a thread of its own, so that the caller's autocast, hooks and tracers do not apply."""
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(check, torch.Generator().manual_seed(0)).result()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # compilers and drivers raise all kinds
            return described(error)


def described(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[-300:]}"


def routing_fault(backend: Backend, like: Tensor, top_k: int) -> str | None:
    """What is wrong with the routes for logits of this width, dtype and device, if anything."""

    def check(generator: torch.Generator) -> str | None:
        logits = torch.randn(393, like.shape[1], generator=generator).round(decimals=1)
        found = select_on(backend, logits.to(like), top_k)
        pairs = zip(found, reference.route(logits, top_k), strict=True)
        return (
            None if all(torch.equal(got.cpu(), right) for got, right in pairs) else "wrong routes"
        )

    return _fault(check)


def _made_up(edges: Edges, generator: torch.Generator) -> Edges:
    """Of unit size, so that no term is too small for an error in it to show."""

    def random(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator) + 0.5

    made = edges.converted(lambda t: 2 * random(t) - 2)
    table = None if edges.table is None else random(edges.table)
    if table is not None and edges.kind == Kind.SPLINE:
        table = 5 * table.cumsum(-1) / table.shape[-1] - 2.5
    if table is not None and edges.kind == Kind.POLYNOMIAL:
        terms = table.shape[-2]
        table = torch.tensor(chebyshev_recurrence(terms)[:terms]).expand_as(table) / 2
    return made._replace(scale=None if edges.scale is None else random(edges.scale), table=table)


def _rehearsal(real: Call, generator: torch.Generator) -> tuple[Call, Tensor]:
    """A call like the real one, and a dy, on its device and in its dtypes."""
    _, groups, inputs, outputs, _ = real.sizes
    rows = max(3, min(131, (1 << 22) // (groups * inputs * outputs)))  # several tiles, and a rest

    def random(like: Tensor, width: int) -> Tensor:
        shape = (rows, groups, width) if real.rows is None else (rows, width)
        return torch.randn(shape, generator=generator).clamp(-2.4, 2.4).to(like)

    pairs = zip(_made_up(real.edges, generator)[2:], real.edges[2:], strict=True)
    edges = Edges._make((*real.edges[:2], *(t if t is None else t.to(like) for t, like in pairs)))
    x, dy = random(real.x, inputs), random(real.x, outputs).to(real.dtype)
    derivative, listed = real.derivative, None
    if derivative and derivative.multiplier is not None:
        derivative = derivative._replace(multiplier=random(x, inputs))
    if real.rows is not None:
        gates, top_k = real.rows.routing.gates, real.rows.routing.gates.shape[1]
        logits = torch.randn(rows, top_k + 1, generator=generator)
        logits[0, 0] = 9
        indices = (t.to(x.device) for t in reference.route(logits, top_k))
        kept = None if real.rows.kept is None else dy.new_zeros(rows, top_k, outputs)
        listed = RowList(Routing(random(gates, top_k), *indices), 0, kept)
    sizes = real.sizes._replace(rows=rows)
    return Call(sizes, edges, x, tuple(dy.shape), real.dtype, listed, derivative), dy


def _exact(call: Call) -> Call:
    def moved(t: Tensor | None) -> Tensor | None:
        return (
            t
            if t is None
            else t.cpu().to(torch.float64 if t.is_floating_point() else t.dtype, copy=True)
        )

    rows, derivative = call.rows, call.derivative
    return call._replace(
        edges=Edges._make((*call.edges[:2], *map(moved, call.edges[2:]))),
        x=call.x.cpu().double(),
        dtype=torch.float64,
        rows=rows and RowList(Routing._make(map(moved, rows.routing)), 0, moved(rows.kept)),
        derivative=derivative and derivative._replace(multiplier=moved(derivative.multiplier)),
    )


def _results(backend: Backend, call: Call, dy: Tensor, wanted: Wanted) -> dict[str, Tensor | None]:
    def blank(like: Tensor) -> Tensor:
        wide = torch.promote_types(like.dtype, torch.float32)
        return torch.zeros_like(like, dtype=like.dtype if call.rows is None else wide)

    if wanted is None:
        backend.forward(call, y := blank(dy))
        return {"the output": y, "an expert's output": call.rows and call.rows.kept}
    dx = blank(call.x) if wanted[0] else None
    pairs = zip(call.edges[2:], wanted[1:], strict=False)
    grads: Gradients = ByParameter._make(
        torch.zeros_like(t) if w and t is not None else None for t, w in pairs
    )
    backend.backward(call, dy, dx, grads)
    return {f"the gradient of {name}": g for name, g in ({"x": dx} | grads._asdict()).items()}


def layer_fault(backend: Backend, real: Call, wanted: Wanted, coarse: bool) -> str | None:
    """What is wrong with a pass, if anything. `coarse` products have only 8 to 11 bits."""

    def check(generator: torch.Generator) -> str | None:
        call, dy = _rehearsal(real, generator)
        expected = _results(PlainBackend(False), _exact(call), dy.cpu().double(), wanted)
        for name, got in _results(backend, call, dy, wanted).items():
            if got is not None and (right := expected[name]) is not None:
                size = max(float(right.abs().max()), 0.1)
                error = float((got.cpu().double() - right).abs().max()) / size
                if not error <= (3e-2 if coarse else 1e-3):  # for wrong kernels, not last bits
                    return f"{name} is off by {error:.2g} of its size"
        return None

    return _fault(check)
