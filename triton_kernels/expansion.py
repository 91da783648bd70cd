"""The features of a chunk of rows, written once for a matrix product."""

import triton
import triton.language as tl

from .bases import advance, begin, silu
from .packing import read, write, write_tail
from .tiling import kernel


@triton.jit
def visit_features(
    x: tl.tensor,
    multiplier: tl.tensor,
    table: tl.tensor,
    workspace: tl.tensor,
    dx: tl.tensor,
    elements: tl.tuple,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    EXPAND: tl.constexpr,
) -> None:
    """With a dx, the workspace holds the features' gradient, which is contracted to it. With
    EXPAND, each feature then takes the place of its gradient.

    `elements` are the lines of x, of the workspace and of dx, the group, the input and a mask.
    """
    x_line, line, dx_line, group, input, live = elements
    _groups, inputs, _outputs, bases, features, _stride = sizes
    given = read(x + x_line * inputs + input, live)
    factor = 1.0 if multiplier is None else read(multiplier + x_line * inputs + input, live)
    own, fixed, moving = begin(given, table, group, input, sizes, KIND, VARIANT, BY_X)
    place = workspace + line * features + input
    total = tl.zeros_like(given)
    for m in range(bases):
        value, slope, moving = advance(own, fixed, moving, m, KIND, VARIANT, BY_X)
        if dx is not None:
            total += slope * read(place, live)
        if EXPAND:
            write(place, value * factor, live)
        place += inputs
    if BASE:
        activated, rate = silu(given, BY_X)
        if dx is not None:
            total += rate * read(place, live)
        if EXPAND:
            write(place, activated * factor, live)
    if dx is not None:
        write(dx + dx_line * inputs + input, total * factor, live)
    if EXPAND:
        used = (bases + BASE) * inputs
        ones = tl.zeros_like(given) + 1
        write_tail(workspace + line * features, 1, used, features, ones, live & (input == 0))


@kernel
def expand_rows(
    x: tl.tensor,
    multiplier: tl.tensor,
    table: tl.tensor,
    workspace: tl.tensor,
    dx: tl.tensor,
    rows: int,
    groups: int,
    inputs: int,
    outputs: int,
    bases: int,
    features: int,
    table_stride: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    EXPAND: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The workspace is (rows, groups, features)."""
    element = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line = element // inputs
    elements = (line, line, line, line % groups, element % inputs, line < rows * groups)
    sizes = (groups, inputs, outputs, bases, features, table_stride)
    visit_features(
        x, multiplier, table, workspace, dx, elements, sizes, KIND, VARIANT, BY_X, BASE, EXPAND
    )
