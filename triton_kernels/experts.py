"""Wide experts: matrix products over the sorted pairs, whose bounds stay on the device.

A launch serves `experts` neighbouring experts of one shape, from number `expert` on. Their pairs
follow each other in the row list, and a pair's slot is its place among them. The workspace holds
the features of the `slots` slots from `first_slot` on. A launch has programs for the most pairs
that an expert can have, and those that find none leave at once.
"""

import triton
import triton.language as tl

from . import tiling
from .expansion import visit_features
from .fused import dot
from .rows import load_tile, locate_tile, put_tile


@triton.jit
def find_pairs(
    slot: tl.tensor, live: tl.tensor, row_list: tl.tuple, expert: int, rows: int
) -> tl.tuple:
    """Returns each slot's pair, and whether it has one that lies inside the routing."""
    pairs, bounds, _gates, top_k = row_list
    total = tl.cast(rows, tl.int64) * top_k
    place = tl.load(bounds + expert) + slot
    live = live & (place >= 0) & (place < total)
    pair = tl.load(pairs + place, live, 0)
    return pair, live & (pair >= 0) & (pair < total)


@triton.jit
def find_slots(
    row_list: tl.tuple, expert: int, member: tl.tensor, first_slot: int, slots: int
) -> tl.tuple:
    """Returns where the slots of one of the experts start and end, within the workspace's."""
    bounds = row_list[1] + expert
    start = tl.load(bounds + member) - tl.load(bounds)
    end = tl.load(bounds + member + 1) - tl.load(bounds)
    return tl.maximum(start, first_slot), tl.minimum(end, first_slot + slots)


@triton.jit
def load_gated_gradient(
    dy: tl.tensor,
    row_list: tl.tuple,
    pair: tl.tensor,
    live: tl.tensor,
    output: tl.tensor,
    outputs: int,
) -> tl.tensor:
    gate = tl.load(row_list[2] + pair, live, 0.0).to(tl.float32)
    return load_tile(dy, pair // row_list[3], live, output, outputs).to(tl.float32) * gate[:, None]


@tiling.kernel
def expand_pairs(
    x: tl.tensor,
    multiplier: tl.tensor,
    table: tl.tensor,
    chosen: tl.tensor,
    workspace: tl.tensor,
    by_pair: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    experts: int,
    first_slot: int,
    slots: int,
    rows: int,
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
    """Does for the slots what `expand_rows` does for rows. `by_pair` gets each pair's dx."""
    count = tl.load(row_list[1] + expert + experts) - tl.load(row_list[1] + expert)
    lines = tl.minimum(count - first_slot, slots)
    start = tl.program_id(0).to(tl.int64) * BLOCK
    if start < lines * inputs:
        element = start + tl.arange(0, BLOCK)
        line, input = element // inputs, element % inputs
        pair, live = find_pairs(first_slot + line, line < lines, row_list, expert, rows)
        member = tl.minimum(tl.maximum(tl.load(chosen + pair, live, 0) - expert, 0), experts - 1)
        visit_features(
            x,
            multiplier,
            table,
            workspace,
            by_pair,
            (pair // row_list[3], line, pair, member, input, live),
            (experts, inputs, outputs, bases, features, table_stride),
            KIND,
            VARIANT,
            BY_X,
            BASE,
            EXPAND,
        )


@tiling.kernel
def expert_forward(
    workspace: tl.tensor,
    packed: tl.tensor,
    by_pair: tl.tensor,
    kept: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    experts: int,
    first_slot: int,
    slots: int,
    rows: int,
    outputs: int,
    features: int,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    """Writes each pair's ungated result. `packed` is (experts, outputs, features)."""
    output, member, block = locate_tile(outputs, experts, BLOCK_C)
    start, end = find_slots(row_list, expert, member, first_slot, slots)
    if start + block * BLOCK_R < end:
        slot = start + block * BLOCK_R + tl.arange(0, BLOCK_R)
        pair, live = find_pairs(slot, slot < end, row_list, expert, rows)
        line = member * outputs + output
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for first in range(0, features, BLOCK_K):
            feature = first + tl.arange(0, BLOCK_K)
            expanded = load_tile(workspace, slot - first_slot, live, feature, features)
            weights = load_tile(packed, line, output < outputs, feature, features)
            total = dot(expanded, tl.trans(weights), total, weights.dtype, PRECISION)
        put_tile(by_pair, pair, live, output, outputs, total)
        if kept is not None:
            put_tile(kept, pair, live, output, outputs, total)


@tiling.kernel
def expert_feature_gradient(
    dy: tl.tensor,
    packed: tl.tensor,
    workspace: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    experts: int,
    first_slot: int,
    slots: int,
    rows: int,
    outputs: int,
    features: int,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    feature, member, block = locate_tile(features, experts, BLOCK_C)
    start, end = find_slots(row_list, expert, member, first_slot, slots)
    if start + block * BLOCK_R < end:
        slot = start + block * BLOCK_R + tl.arange(0, BLOCK_R)
        pair, live = find_pairs(slot, slot < end, row_list, expert, rows)
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for first in range(0, outputs, BLOCK_K):
            output = first + tl.arange(0, BLOCK_K)
            gradient = load_gated_gradient(dy, row_list, pair, live, output, outputs)
            line = member * outputs + output
            weights = load_tile(packed, line, output < outputs, feature, features)
            total = dot(gradient, weights, total, weights.dtype, PRECISION)
        put_tile(workspace, slot - first_slot, live, feature, features, total)


@tiling.kernel
def expert_weight_gradient(
    dy: tl.tensor,
    workspace: tl.tensor,
    sums: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    experts: int,
    first_slot: int,
    slots: int,
    rows: int,
    outputs: int,
    features: int,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    """Adds to the (experts, outputs, features) sums. A program owns a tile, so needs no atomics."""
    feature, member, block = locate_tile(features, experts, BLOCK_C)
    start, end = find_slots(row_list, expert, member, first_slot, slots)
    if start < end:
        output = block * BLOCK_R + tl.arange(0, BLOCK_R)
        line = member * outputs + output
        total = load_tile(sums, line, output < outputs, feature, features)
        for first in range(start, end, BLOCK_K):
            slot = first + tl.arange(0, BLOCK_K)
            pair, live = find_pairs(slot, slot < end, row_list, expert, rows)
            gradient = load_gated_gradient(dy, row_list, pair, live, output, outputs)
            expanded = load_tile(workspace, slot - first_slot, live, feature, features)
            total = dot(tl.trans(gradient), expanded, total, expanded.dtype, PRECISION)
        put_tile(sums, line, output < outputs, feature, features, total)
