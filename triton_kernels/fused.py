"""Narrow, grouped and routed layers: a warp expands a tile in registers and feeds it to tl.dot.

Weights come packed with the product's columns contiguous, so no tile of them is transposed.
"""

import triton
import triton.language as tl

from . import tiling
from .bases import POLYNOMIAL, advance, begin, silu
from .packing import pad_outputs
from .rows import (
    apply_multiplier,
    find_rows,
    load_tile,
    locate_tile,
    put_outputs,
    put_result,
    row_count,
)

DEPTH = tl.constexpr(16)  # The least that tl.dot takes. It is also the inputs of a tile.

# Triton's interpreter multiplies the raw bits of bfloat16 operands.
INTERPRETED = tl.constexpr(tiling.INTERPRETED)


@triton.jit
def dot(
    a: tl.tensor, b: tl.tensor, total: tl.tensor, dtype: tl.constexpr, PRECISION: tl.constexpr
) -> tl.tensor:
    a, b = a.to(dtype), b.to(dtype)
    if INTERPRETED:
        a, b = a.to(tl.float32), b.to(tl.float32)
    return tl.dot(a, b, total, input_precision=PRECISION)


@tiling.kernel
def fused_forward(
    x: tl.tensor,
    multiplier: tl.tensor,
    packed: tl.tensor,
    table: tl.tensor,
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
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """`packed` is (groups, features, outputs), with its outputs padded to whole tiles."""
    sizes = (groups, inputs, outputs, bases, features, table_stride)
    output, group, block = locate_tile(outputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(row_list, expert, rows):
        found = find_rows(block * BLOCK_R, row_list, expert, rows, group, groups, BLOCK_R)
        pitch = pad_outputs(outputs)
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for start in range(0, inputs, DEPTH):
            input = start + tl.arange(0, DEPTH)
            tile = load_tile(x, found[0], found[1], input, inputs).to(tl.float32)
            factor = apply_multiplier(tl.zeros_like(tile) + 1, multiplier, found, input, inputs)
            own, fixed, moving = begin(
                tile, table, group, input[None, :], sizes, KIND, VARIANT, BY_X
            )
            feature = group * features + input
            for m in range(bases):
                value, _slope, moving = advance(own, fixed, moving, m, KIND, VARIANT, BY_X)
                w = load_tile(packed, feature + m * inputs, input < inputs, output, pitch)
                total = dot(value * factor, w, total, w.dtype, PRECISION)
            if BASE:
                base = load_tile(packed, feature + bases * inputs, input < inputs, output, pitch)
                total = dot(silu(tile, BY_X)[0] * factor, base, total, base.dtype, PRECISION)
        put_outputs(y, kept, bias, row_list, found, group, output, outputs, total)


@triton.jit
def feature_gradient(
    dy: tl.tensor,
    found: tl.tuple,
    columns: tl.tensor,
    real: tl.tensor,
    sizes: tl.tuple,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """dy times the columns of the packed weights that start at these addresses."""
    outputs, features = sizes[2], sizes[4]
    total = tl.zeros((found[0].shape[0], real.shape[0]), tl.float32)
    for start in range(0, outputs, DEPTH):
        output = (start + tl.arange(0, DEPTH)).to(tl.int64)
        inside = (output < outputs)[:, None] & real[None, :]
        w = tl.load(columns[None, :] + output[:, None] * features, inside, 0.0)
        total = dot(
            load_tile(dy, found[0], found[1], output, outputs), w, total, w.dtype, PRECISION
        )
    return total


@tiling.kernel
def fused_input_gradient(
    x: tl.tensor,
    multiplier: tl.tensor,
    dy: tl.tensor,
    packed: tl.tensor,
    table: tl.tensor,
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
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """`packed` is (groups, outputs, features)."""
    sizes = (groups, inputs, outputs, bases, features, table_stride)
    input, group, block = locate_tile(inputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(row_list, expert, rows):
        found = find_rows(block * BLOCK_R, row_list, expert, rows, group, groups, BLOCK_R)
        tile = load_tile(x, found[0], found[1], input, inputs).to(tl.float32)
        own, fixed, moving = begin(tile, table, group, input[None, :], sizes, KIND, VARIANT, BY_X)
        columns = packed + group * outputs * features + input
        real = input < inputs
        total = tl.zeros_like(tile)
        for m in range(bases):
            _value, slope, moving = advance(own, fixed, moving, m, KIND, VARIANT, BY_X)
            total += slope * feature_gradient(dy, found, columns, real, sizes, PRECISION)
            columns += inputs
        if BASE:
            by_silu = feature_gradient(dy, found, columns, real, sizes, PRECISION)
            total += silu(tile, BY_X)[1] * by_silu
        total = apply_multiplier(total, multiplier, found, input, inputs)
        put_result(dx, row_list, found, input, inputs, total)


@tiling.kernel
def fused_weight_gradient(
    x: tl.tensor,
    multiplier: tl.tensor,
    dy: tl.tensor,
    table: tl.tensor,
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
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
    BASE: tl.constexpr,
    PRECISION: tl.constexpr,
    PRODUCTS: tl.constexpr,
    RUN: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """Stage one of the reduction, into (shares of the rows, groups, outputs, features).

    A program has a run of bases. That of the first run also has SiLU and the bias.
    """
    sizes = (groups, inputs, outputs, bases, features, table_stride)
    output, group, rest = locate_tile(outputs, groups, BLOCK_C)
    tiles, runs = tl.cdiv(inputs, DEPTH), tl.cdiv(bases, RUN)
    input = (rest % tiles).to(tl.int32) * DEPTH + tl.arange(0, DEPTH)
    first = (rest // tiles % runs).to(tl.int32) * RUN
    share = rest // tiles // runs
    by_silu = tl.zeros((BLOCK_C, DEPTH), tl.float32)
    by_bias = tl.zeros((BLOCK_C,), tl.float32)
    totals = ()
    for _ in tl.static_range(RUN):
        totals += (by_silu,)

    for start in range(share * BLOCK_R, row_count(row_list, expert, rows), shares * BLOCK_R):
        found = find_rows(start, row_list, expert, rows, group, groups, BLOCK_R)
        inside = (output < outputs)[:, None] & found[1][None, :]
        gradient = tl.load(dy + output[:, None] + found[0][None, :] * outputs, inside, 0.0)
        tile = load_tile(x, found[0], found[1], input, inputs).to(tl.float32)
        gate = tl.zeros_like(tile) + found[3][:, None]
        factor = apply_multiplier(gate, multiplier, found, input, inputs)
        own, fixed, moving = begin(tile, table, group, input[None, :], sizes, KIND, VARIANT, BY_X)
        if KIND == POLYNOMIAL:
            for earlier in range(first):
                moving = advance(own, fixed, moving, earlier, KIND, VARIANT, BY_X)[2]
        added = ()
        for n in tl.static_range(RUN):
            m = tl.minimum(first + n, bases - 1)
            value, _slope, moving = advance(own, fixed, moving, m, KIND, VARIANT, BY_X)
            added += (dot(gradient, value * factor, totals[n], PRODUCTS, PRECISION),)
        totals = added
        if first == 0:
            by_bias += tl.sum(gradient.to(tl.float32) * found[3][None, :], 1)
            if BASE:
                by_silu = dot(gradient, silu(tile, BY_X)[0] * factor, by_silu, PRODUCTS, PRECISION)

    line = partials + ((share * groups + group) * outputs + output) * features
    to = line[:, None] + input[None, :]
    real = (output < outputs)[:, None] & (input < inputs)
    for n in tl.static_range(RUN):
        tl.store(to + (first + n) * inputs, totals[n], real & (first + n < bases))
    if BASE:
        tl.store(to + bases * inputs, by_silu, real & (first == 0))
    used = (bases + BASE) * inputs
    owner = (first == 0) & (rest % tiles == 0) & (used < features)
    tl.store(line + used, by_bias, (output < outputs) & owner)
