"""Addressing: which tile a program owns, and the gather and gated scatter-add of sparse dispatch.

`sizes` is (groups, inputs, outputs, bases, features, the stride between groups' tables).
`row_list` is (pairs, bounds, gates, top_k), or None for all the rows. The length of a list stays on
the device, so a launch covers all rows and its surplus programs find none. Offsets are 64-bit.
`found` is what `find_rows` returns.
"""

import triton
import triton.language as tl


@triton.jit
def locate_tile(width: int, groups: int, BLOCK: tl.constexpr) -> tl.tuple:
    """Splits the program number into a block of columns, a group, and what is left of it."""
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(width, BLOCK)
    column = program % tiles * BLOCK + tl.arange(0, BLOCK)
    return column, program // tiles % groups, program // tiles // groups


@triton.jit
def row_count(row_list: tl.tuple, expert: int, rows: int) -> tl.tensor:
    count = tl.cast(rows, tl.int64)
    if row_list is not None:
        count = tl.minimum(tl.load(row_list[1] + expert + 1) - tl.load(row_list[1] + expert), count)
    return count


@triton.jit
def find_rows(
    first: int,
    row_list: tl.tuple,
    expert: int,
    rows: int,
    group: tl.tensor,
    groups: int,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """For a block of the list: each line of x or y, whether there is one, its pair and its gate."""
    place = (first + tl.arange(0, BLOCK)).to(tl.int64)
    live = place < row_count(row_list, expert, rows)
    if row_list is not None:
        pairs, bounds, gates, top_k = row_list
        total = tl.cast(rows, tl.int64) * top_k
        place += tl.load(bounds + expert)
        live = live & (place >= 0) & (place < total)
        pair = tl.load(pairs + place, live, 0)
        live = live & (pair >= 0) & (pair < total)
        row = pair // top_k
        gate = tl.load(gates + pair, live, 0.0).to(tl.float32)
    else:
        row = place
        pair = place
        gate = tl.full((BLOCK,), 1.0, tl.float32)
    return row * groups + group, live, pair, gate


@triton.jit
def load_tile(
    matrix: tl.tensor, row: tl.tensor, live: tl.tensor, column: tl.tensor, width: int
) -> tl.tensor:
    inside = live[:, None] & (column < width)[None, :]
    return tl.load(matrix + row[:, None] * width + column[None, :], inside, 0.0)


@triton.jit
def apply_multiplier(
    tile: tl.tensor, multiplier: tl.tensor, found: tl.tuple, input: tl.tensor, inputs: int
) -> tl.tensor:
    if multiplier is not None:
        tile *= load_tile(multiplier, found[0], found[1], input, inputs).to(tl.float32)
    return tile


@triton.jit
def put_tile(
    matrix: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    column: tl.tensor,
    width: int,
    tile: tl.tensor,
) -> None:
    to = matrix + row[:, None] * width + column[None, :]
    tl.store(to, tile.to(matrix.dtype.element_ty), live[:, None] & (column < width)[None, :])


@triton.jit
def put_result(
    matrix: tl.tensor,
    row_list: tl.tuple,
    found: tl.tuple,
    column: tl.tensor,
    width: int,
    tile: tl.tensor,
) -> None:
    """A row is in a list once, and experts run one after another, so adding needs no atomics."""
    row, live, _, gate = found
    if row_list is not None:
        tile = tile * gate[:, None] + load_tile(matrix, row, live, column, width)
    put_tile(matrix, row, live, column, width, tile)


@triton.jit
def put_outputs(
    y: tl.tensor,
    kept: tl.tensor,
    bias: tl.tensor,
    row_list: tl.tuple,
    found: tl.tuple,
    group: tl.tensor,
    output: tl.tensor,
    outputs: int,
    total: tl.tensor,
) -> None:
    if bias is not None:
        offset = tl.load(bias + group * outputs + output, output < outputs, 0.0)
        total += offset.to(tl.float32)[None, :]
    if kept is not None:
        put_tile(kept, found[2], found[1], output, outputs, total)
    put_result(y, row_list, found, output, outputs, total)
