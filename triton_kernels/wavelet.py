"""Wavelet layers: no matrix product, so each kernel holds a tile and walks the third dimension."""

import triton
import triton.language as tl

from .packing import read
from .rows import (
    apply_multiplier,
    find_rows,
    load_tile,
    locate_tile,
    put_outputs,
    put_result,
    row_count,
)
from .tiling import kernel
from .wavelet_functions import wavelet_and_slope

SUMS_PER_EDGE = tl.constexpr(4)  # They are for the weight, scale, shift and bias.


@triton.jit
def edge_row(edges: tl.tuple, offset: tl.tensor, live: tl.tensor, ORDER: tl.constexpr) -> tl.tuple:
    """The weight, inverse scale and shift of a line of edges, and the inverse scale to ORDER."""
    weight, scale, shift = edges
    inverse = 1 / tl.load(scale + offset, live, 1.0).to(tl.float32)[None, :]
    power = tl.zeros_like(inverse) + 1
    for _ in tl.static_range(ORDER):
        power *= inverse
    return read(weight + offset, live)[None, :], inverse, read(shift + offset, live)[None, :], power


@kernel
def wavelet_forward(
    x: tl.tensor,
    multiplier: tl.tensor,
    weight: tl.tensor,
    scale: tl.tensor,
    shift: tl.tensor,
    bias: tl.tensor,
    y: tl.tensor,
    kept: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    rows: int,
    groups: int,
    inputs: int,
    outputs: int,
    bases: int,
    features: int,
    table_stride: int,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BY_SCALE: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    output, group, block = locate_tile(outputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(row_list, expert, rows):
        found = find_rows(block * BLOCK_R, row_list, expert, rows, group, groups, BLOCK_R)
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for i in range(inputs):
            offset = (group * outputs + output) * inputs + i
            element = found[0] * inputs + i
            gain, inverse, centre, power = edge_row(
                (weight, scale, shift), offset, output < outputs, BY_X + BY_SCALE
            )
            u = (read(x + element, found[1])[:, None] - centre) * inverse
            value = wavelet_and_slope(u, VARIANT, BY_X, BY_SCALE)[0]
            if multiplier is not None:
                value *= read(multiplier + element, found[1])[:, None]
            total += gain * power * value
        put_outputs(y, kept, bias, row_list, found, group, output, outputs, total)


@kernel
def wavelet_input_gradient(
    x: tl.tensor,
    multiplier: tl.tensor,
    dy: tl.tensor,
    weight: tl.tensor,
    scale: tl.tensor,
    shift: tl.tensor,
    dx: tl.tensor,
    row_list: tl.tuple,
    expert: int,
    rows: int,
    groups: int,
    inputs: int,
    outputs: int,
    bases: int,
    features: int,
    table_stride: int,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BY_SCALE: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    input, group, block = locate_tile(inputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(row_list, expert, rows):
        found = find_rows(block * BLOCK_R, row_list, expert, rows, group, groups, BLOCK_R)
        tile = load_tile(x, found[0], found[1], input, inputs).to(tl.float32)
        total = tl.zeros_like(tile)
        for o in range(outputs):
            offset = (group * outputs + o) * inputs + input
            gain, inverse, centre, power = edge_row(
                (weight, scale, shift), offset, input < inputs, BY_X + BY_SCALE + 1
            )
            slope = wavelet_and_slope((tile - centre) * inverse, VARIANT, BY_X, BY_SCALE)[1]
            total += read(dy + found[0] * outputs + o, found[1])[:, None] * (gain * power) * slope
        total = apply_multiplier(total, multiplier, found, input, inputs)
        put_result(dx, row_list, found, input, inputs, total)


@kernel
def wavelet_edge_gradient(
    x: tl.tensor,
    multiplier: tl.tensor,
    dy: tl.tensor,
    weight: tl.tensor,
    scale: tl.tensor,
    shift: tl.tensor,
    partials: tl.tensor,
    shares: int,
    row_list: tl.tuple,
    expert: int,
    rows: int,
    groups: int,
    inputs: int,
    outputs: int,
    bases: int,
    features: int,
    table_stride: int,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BY_SCALE: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """Stage one of the reduction, into (shares, [weight, scale, shift, bias], groups, edges)."""
    count = tl.cast(outputs, tl.int64) * inputs
    edge, group, share = locate_tile(count, groups, BLOCK_C)
    gain, inverse, centre, power = edge_row(
        (weight, scale, shift), group * count + edge, edge < count, BY_X + BY_SCALE
    )
    values = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
    slopes, moments, by_bias = values, values, values
    for start in range(share * BLOCK_R, row_count(row_list, expert, rows), shares * BLOCK_R):
        found = find_rows(start, row_list, expert, rows, group, groups, BLOCK_R)
        gradient = load_tile(dy, found[0], found[1], edge // inputs, outputs) * found[3][:, None]
        by_bias += gradient
        gradient = apply_multiplier(gradient, multiplier, found, edge % inputs, inputs)
        u = (load_tile(x, found[0], found[1], edge % inputs, inputs) - centre) * inverse
        value, slope = wavelet_and_slope(u, VARIANT, BY_X, BY_SCALE)
        values += gradient * value
        slopes += gradient * slope
        moments += gradient * slope * u
    to = partials + (share * SUMS_PER_EDGE * groups + group) * count + edge
    rate = -gain * power * inverse
    by_scale = rate * (moments + (BY_X + BY_SCALE) * values)
    sums = (power * values, by_scale, rate * slopes, by_bias)
    for n in tl.static_range(SUMS_PER_EDGE):
        tl.store(to + n * groups * count, tl.sum(sums[n], 0), edge < count)
