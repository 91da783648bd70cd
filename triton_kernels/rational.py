"""The group-rational activation. A program serves one group, so its coefficients are scalars."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import tiling

NUMERATOR_TERMS = tl.constexpr(6)
TERMS = tl.constexpr(10)


@triton.jit
def horner(x: tl.tensor, coefficients: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    """Returns a polynomial's value and its slope."""
    value = tl.zeros_like(x) + tl.load(coefficients + COUNT - 1)
    slope = tl.zeros_like(x)
    for n in tl.static_range(COUNT - 2, -1, -1):
        slope = slope * x + value
        value = value * x + tl.load(coefficients + n)
    return value, slope


@triton.jit
def evaluate(x: tl.tensor, own: tl.tensor, SIGNED: tl.constexpr) -> tl.tuple:
    """Returns y, the denominator's variable, its reciprocal, and y's slope times it."""
    size = x if SIGNED else tl.abs(x)
    numerator, above = horner(x, own, NUMERATOR_TERMS)
    rest, rest_slope = horner(size, own + NUMERATOR_TERMS, TERMS - NUMERATOR_TERMS)
    inverse = 1 / (1 + size * rest)
    below = rest + size * rest_slope
    if not SIGNED:  # As in torch, |x| has a slope of 0 at 0.
        below = tl.where(x == 0, 0.0, tl.where(x < 0, -below, below))
    y = numerator * inverse
    return y, size, inverse, above - y * below


@triton.jit
def place(element: tl.tensor, group: tl.tensor, group_count: int, group_width: int) -> tl.tensor:
    """Turns the number of an element within its group into its offset."""
    return (element // group_width * group_count + group) * group_width + element % group_width


@tiling.kernel
def rational_forward(
    x: tl.tensor,
    coefficients: tl.tensor,
    y: tl.tensor,
    rows: int,
    group_count: int,
    group_width: int,
    SIGNED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    group = program % group_count
    element = program // group_count * BLOCK + tl.arange(0, BLOCK)
    live = element // group_width < rows
    at = place(element, group, group_count, group_width)
    given = tl.load(x + at, live, 0.0).to(tl.float32)
    tl.store(y + at, evaluate(given, coefficients + group * TERMS, SIGNED)[0], live)


@tiling.kernel
def rational_backward(
    x: tl.tensor,
    coefficients: tl.tensor,
    dy: tl.tensor,
    dx: tl.tensor,
    sums: tl.tensor,
    rows: int,
    group_count: int,
    group_width: int,
    shares: int,
    SIGNED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each program leaves its own row of `sums`, which is (shares, groups, terms)."""
    program = tl.program_id(0).to(tl.int64)
    group = program % group_count
    share = program // group_count
    first = share * rows // shares * group_width
    end = (share + 1) * rows // shares * group_width
    totals = ()
    for _ in tl.static_range(TERMS):
        totals += (tl.zeros((BLOCK,), tl.float32),)
    for start in range(first, end, BLOCK):
        element = start + tl.arange(0, BLOCK)
        live = element < end
        at = place(element, group, group_count, group_width)
        given = tl.load(x + at, live, 0.0).to(tl.float32)
        y, size, inverse, slope = evaluate(given, coefficients + group * TERMS, SIGNED)
        weight = tl.load(dy + at, live, 0.0).to(tl.float32) * inverse
        tl.store(dx + at, weight * slope, live)
        added, term = (), weight
        for n in tl.static_range(NUMERATOR_TERMS):
            added += (totals[n] + term,)
            term *= given
        term = -weight * y
        for n in tl.static_range(NUMERATOR_TERMS, TERMS):
            term *= size
            added += (totals[n] + term,)
        totals = added
    for n in tl.static_range(TERMS):
        tl.store(sums + program * TERMS + n, tl.sum(totals[n], 0))


def forward(x: Tensor, coefficients: Tensor, is_signed: bool, y: Tensor) -> None:
    rows, groups = len(x), len(coefficients)
    group_width = x.shape[1] // groups
    programs = groups * tiling.ceil_div(rows * group_width, tiling.ELEMENTS["BLOCK"])
    arguments = (x, coefficients, y, rows, groups, group_width)
    tiling.launch(rational_forward, programs, arguments, tiling.ELEMENTS | {"SIGNED": is_signed})


def backward(
    x: Tensor, coefficients: Tensor, is_signed: bool, dy: Tensor, dx: Tensor, grad: Tensor
) -> None:
    rows, groups = len(x), len(coefficients)
    group_width = x.shape[1] // groups
    blocks = tiling.ceil_div(rows * group_width, tiling.ELEMENTS["BLOCK"])
    shares = min(rows, tiling.block_shares(blocks, groups))
    sums = grad.new_empty(shares, *grad.shape)
    arguments = (x, coefficients, dy, dx, sums, rows, groups, group_width, shares)
    options = tiling.ELEMENTS | {"SIGNED": is_signed}
    tiling.launch(rational_backward, shares * groups, arguments, options)
    torch.sum(sums, 0, out=grad)
