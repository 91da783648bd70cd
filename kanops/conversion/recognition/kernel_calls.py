"""What a rewritten forward calls. Each takes x as (rows, inputs) and an arranged weight.

A basis's own numbers come from the host's steps, run again on a few points in place of x. So they
follow the host's tensors through training and loading, and gradients flow back to those.
"""

import math

import torch
from torch import Tensor

from kanops import functional
from kanops.bases import PROFILES, RIDGE
from kanops.edges import Edges
from kanops.ops.constants import constant
from kanops.ops.layer import layer
from kanops.ops.recurrences import Recurrence, Rows
from kanops.precision import accumulation_dtype

# Each line is evaluated at these, which give its offset and its slope.
LINE_POINTS = (0.0, 1.0)

# A product with only a few columns wastes the vector lanes. This many edges a row halve its time.
_EDGES_TOGETHER = 4
_LEAST_HALF_WIDTH = 1e-6  # A narrower bump has a height of 0, and only needs a finite slope.


def place_points(column: Rows, inputs: int, weight: Tensor) -> Tensor:
    """Returns a row for each point of the column, with that value at every input."""
    values = constant(column, accumulation_dtype(weight.dtype), weight.device)
    return values.expand(-1, inputs).clone(memory_format=torch.contiguous_format)


def list_chebyshev_nodes(count: int) -> tuple[float, ...]:
    return tuple([math.cos(math.pi * (n + 0.5) / count) for n in range(count)])


def invert_chebyshev(count: int) -> Rows:
    """Returns the matrix that turns values at those nodes into Chebyshev coefficients."""
    angles = [math.pi * (n + 0.5) / count for n in range(count)]
    return tuple(
        tuple((2 if degree else 1) * math.cos(degree * angle) / count for angle in angles)
        for degree in range(count)
    )


def run_spline(x: Tensor, weight: Tensor, knots: Tensor) -> Tensor:
    grid = knots.to(weight).reshape(-1, knots.shape[-1]).expand(weight.shape[1], -1)
    return functional.spline(x, weight, grid)


def run_recurrence(x: Tensor, weight: Tensor, rows: Rows, variant: int) -> Tensor:
    return functional.polynomial(x, weight, Recurrence(rows, variant))


def run_polynomials(
    x: Tensor, weight: Tensor, at_nodes: Tensor, inverse: Rows, squash: bool
) -> Tensor:
    """Takes any polynomials, by their (nodes, inputs, terms) values, and changes their basis."""
    dtype = accumulation_dtype(weight.dtype)
    with torch.autocast(weight.device.type, enabled=False):
        coefficients = constant(inverse, dtype, weight.device) @ at_nodes[:, 0].to(dtype)
        together = math.gcd(weight.shape[0] * weight.shape[1], _EDGES_TOGETHER)
        blocks = torch.block_diag(*[coefficients.T] * together)
        changed = weight.to(dtype).reshape(-1, len(blocks)) @ blocks
    changed = changed.view(*weight.shape[:2], -1).to(weight.dtype)
    return functional.polynomial(x, changed, "chebyshev", squash=squash)


def run_ridges(
    x: Tensor, weight: Tensor, line: Tensor, profile: int, gain: float, rate: float, phase: float
) -> Tensor:
    """The terms are gain * profile(rate * line + phase)."""
    offsets, at_one = line.unbind()
    slopes = at_one - offsets
    if rate != 1 or phase:
        slopes, offsets = rate * slopes, rate * offsets + phase
    return _run_ridge_table(x, weight, profile, [slopes, offsets, torch.full_like(slopes, gain)])


def run_quartics(x: Tensor, weight: Tensor, first: Tensor, second: Tensor, gain: float) -> Tensor:
    """The terms are gain * (ReLU(first) * ReLU(second))^2, for lines of slopes 1 and -1."""
    low, high = -first[0], second[0]
    half_width = (high - low) / 2
    heights = gain * half_width.relu() ** 4
    slopes = 1 / half_width.clamp(min=_LEAST_HALF_WIDTH)
    fields = [slopes, -slopes * (low + half_width), heights]
    return _run_ridge_table(x, weight, PROFILES.index("quartic"), fields)


def _run_ridge_table(x: Tensor, weight: Tensor, profile: int, fields: list[Tensor]) -> Tensor:
    table = torch.stack(fields, -1).to(accumulation_dtype(weight.dtype))
    return layer(x, Edges(RIDGE, profile, weight, table=table))
