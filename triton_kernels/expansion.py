"""The features of a chunk of rows, written once for the library's matrix product."""

import triton.language as tl

from .bases import advance, begin, silu
from .packing import read, write, write_tail
from .tiling import kernel


@kernel
def expand_rows(
    x: tl.tensor,
    multiplier: tl.tensor,
    table: tl.tensor,
    workspace: tl.tensor,
    dx: tl.tensor,
    rows: int,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    EXPAND: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """With a dx, the (rows, groups, features) workspace holds the features' gradient, which is
    contracted to it. With EXPAND, each feature then takes the place of its gradient."""
    groups, inputs, _outputs, bases, features, _stride = sizes
    element = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line, input = element // inputs, element % inputs
    live = line < rows * groups
    given = read(x + element, live)
    factor = 1.0 if multiplier is None else read(multiplier + element, live)
    own, fixed, moving = begin(given, table, line % groups, input, sizes, KIND, VARIANT, BY_X)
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
        write(dx + element, total * factor, live)
    if EXPAND:
        used = (bases + BASE) * inputs
        ones = tl.zeros_like(given) + 1
        write_tail(workspace + line * features, 1, used, features, ones, live & (input == 0))
