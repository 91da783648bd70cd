"""Row lists: the gather and the gated scatter-add of sparse dispatch. Offsets are 64-bit.

`listing` is (pairs, bounds, gates, top_k). Without ROUTED it is never read. The length of a list
stays on the device, so a launch covers all rows and its surplus programs find none.
"""

import triton
import triton.language as tl


@triton.jit
def row_count(listing: tl.tuple, rows: int, ROUTED: tl.constexpr) -> tl.tensor:
    count = tl.cast(rows, tl.int64)
    if ROUTED:
        count = tl.minimum(tl.load(listing[1] + 1) - tl.load(listing[1]), count)
    return count


@triton.jit
def find_rows(place: tl.tensor, listing: tl.tuple, rows: int, ROUTED: tl.constexpr) -> tl.tuple:
    """For places in the list: the row, the pair, its gate, and whether there is one."""
    place = place.to(tl.int64)
    live = place < row_count(listing, rows, ROUTED)
    if ROUTED:
        pairs, bounds, gates, top_k = listing
        total = tl.cast(rows, tl.int64) * top_k
        place += tl.load(bounds)
        live = live & (place >= 0) & (place < total)
        pair = tl.load(pairs + place, live, 0)
        live = live & (pair >= 0) & (pair < total)
        row, gate = pair // top_k, tl.load(gates + pair, live, 0.0).to(tl.float32)
    else:
        row, pair, gate = place, place, 1.0
    return row, pair, gate, live


@triton.jit
def load_tile(
    matrix: tl.tensor, row: tl.tensor, live: tl.tensor, column: tl.tensor, width: int
) -> tl.tensor:
    inside = live[:, None] & (column < width)[None, :]
    return tl.load(matrix + row[:, None] * width + column[None, :], inside, 0.0)


@triton.jit
def put_tile(
    matrix: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    column: tl.tensor,
    width: int,
    tile: tl.tensor,
    ADD: tl.constexpr,
) -> None:
    """A row is in a list once, and experts run one after another, so adding needs no atomics."""
    if ADD:
        tile += load_tile(matrix, row, live, column, width)
    inside = live[:, None] & (column < width)[None, :]
    tl.store(
        matrix + row[:, None] * width + column[None, :], tile.to(matrix.dtype.element_ty), inside
    )


@triton.jit
def locate_tile(width: int, groups: int, BLOCK: tl.constexpr) -> tl.tuple:
    """Splits the program number into a block of columns, a group, and a block or share of rows."""
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(width, BLOCK)
    return (
        program % tiles * BLOCK + tl.arange(0, BLOCK),
        program // tiles % groups,
        program // tiles // groups,
    )


@triton.jit
def finish_forward(
    total: tl.tensor,
    y: tl.tensor,
    kept: tl.tensor,
    bias: tl.tensor,
    found: tl.tuple,
    output: tl.tensor,
    group: tl.tensor,
    groups: int,
    outputs: int,
    ROUTED: tl.constexpr,
) -> None:
    row, pair, gate, live = found
    if bias is not None:
        total += tl.load(bias + group * outputs + output, output < outputs, 0.0).to(tl.float32)[
            None, :
        ]
    if ROUTED:
        if kept is not None:
            put_tile(kept, pair, live, output, outputs, total, False)
        total *= gate[:, None]
    put_tile(y, row * groups + group, live, output, outputs, total, ROUTED)
