"""One tiled skeleton for every dense basis: expand a tile in registers and feed it to tl.dot.

A feature is input * bases + m, so the weights are an (outputs, features) matrix as they lie.
`sizes` is (rows, groups, inputs, outputs, bases).
"""

import triton
import triton.language as tl

from .bases import SILU, expand
from .rows import find_rows, finish_forward, load_tile, locate_tile, put_tile, row_count

# Triton's interpreter multiplies the raw bits of bfloat16 operands.
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, total: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    if INTERPRETED:
        a, b = a.to(tl.float32), b.to(tl.float32)
    return tl.dot(a, b, total, input_precision=PRECISION)


@triton.jit
def basis_tile(
    x: tl.tensor,
    table: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    feature: tl.tensor,
    group: tl.tensor,
    inputs: int,
    bases: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
) -> tl.tensor:
    input, m = feature // bases, feature % bases
    tile = load_tile(x, row, live, input, inputs)
    value, _ = expand(tile, table, group * inputs + input, m, input < inputs, bases, KIND, VARIANT)
    return value


@triton.jit
def add_products(
    total: tl.tensor,
    x: tl.tensor,
    weight: tl.tensor,
    table: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    output: tl.tensor,
    group: tl.tensor,
    inputs: int,
    outputs: int,
    bases: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> tl.tensor:
    for start in range(0, inputs * bases, BLOCK_K):
        feature = start + tl.arange(0, BLOCK_K)
        phi = basis_tile(x, table, row, live, feature, group, inputs, bases, KIND, VARIANT)
        w = load_tile(weight, group * outputs + output, output < outputs, feature, inputs * bases)
        total = dot(phi.to(w.dtype), tl.trans(w), total, PRECISION)
    return total


@triton.jit
def dense_forward(
    x: tl.tensor,
    weight: tl.tensor,
    base: tl.tensor,
    bias: tl.tensor,
    table: tl.tensor,
    y: tl.tensor,
    kept: tl.tensor,
    listing: tl.tuple,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    rows, groups, inputs, outputs, bases = sizes
    output, group, block = locate_tile(outputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(listing, rows, ROUTED):
        found = find_rows(block * BLOCK_R + tl.arange(0, BLOCK_R), listing, rows, ROUTED)
        row, live = found[0] * groups + group, found[3]
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        total = add_products(
            total,
            x,
            weight,
            table,
            row,
            live,
            output,
            group,
            inputs,
            outputs,
            bases,
            KIND,
            VARIANT,
            PRECISION,
            BLOCK_K,
        )
        if base is not None:
            total = add_products(
                total,
                x,
                base,
                table,
                row,
                live,
                output,
                group,
                inputs,
                outputs,
                1,
                SILU,
                0,
                PRECISION,
                BLOCK_K,
            )
        finish_forward(total, y, kept, bias, found, output, group, groups, outputs, ROUTED)


@triton.jit
def pull_back(
    x: tl.tensor,
    dy: tl.tensor,
    weight: tl.tensor,
    table: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    input: tl.tensor,
    m: tl.tensor,
    group: tl.tensor,
    inputs: int,
    outputs: int,
    bases: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> tl.tensor:
    """(dy @ weight) * slope, on the columns (input, m)."""
    real = (input < inputs) & (m < bases)
    feature = tl.where(real, input * bases + m, inputs * bases)
    dphi = tl.zeros((row.shape[0], input.shape[0]), tl.float32)
    for start in range(0, outputs, BLOCK_K):
        output = start + tl.arange(0, BLOCK_K)
        w = load_tile(weight, group * outputs + output, output < outputs, feature, inputs * bases)
        dphi = dot(load_tile(dy, row, live, output, outputs), w, dphi, PRECISION)
    tile = load_tile(x, row, live, input, inputs)
    _, slope = expand(tile, table, group * inputs + input, m, real, bases, KIND, VARIANT)
    return dphi * slope


@triton.jit
def dense_input_gradient(
    x: tl.tensor,
    dy: tl.tensor,
    weight: tl.tensor,
    base: tl.tensor,
    table: tl.tensor,
    dx: tl.tensor,
    listing: tl.tuple,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    """Takes the bases of BLOCK_C inputs two at a time, and adds each two together."""
    rows, groups, inputs, outputs, bases = sizes
    input, group, block = locate_tile(inputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(listing, rows, ROUTED):
        row, _, gate, live = find_rows(
            block * BLOCK_R + tl.arange(0, BLOCK_R), listing, rows, ROUTED
        )
        row = row * groups + group
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        column = tl.arange(0, 2 * BLOCK_C)
        twice = tl.min(input, 0) + column // 2
        for first in range(0, bases, 2):
            terms = pull_back(
                x,
                dy,
                weight,
                table,
                row,
                live,
                twice,
                first + column % 2,
                group,
                inputs,
                outputs,
                bases,
                KIND,
                VARIANT,
                PRECISION,
                BLOCK_K,
            )
            total += tl.sum(tl.reshape(terms, (BLOCK_R, BLOCK_C, 2)), 2)
        if base is not None:
            total += pull_back(
                x,
                dy,
                base,
                table,
                row,
                live,
                input,
                input * 0,
                group,
                inputs,
                outputs,
                1,
                SILU,
                0,
                PRECISION,
                BLOCK_K,
            )
        if ROUTED:
            total *= gate[:, None]
        put_tile(dx, row, live, input, inputs, total, ROUTED)


@triton.jit
def dense_weight_gradient(
    x: tl.tensor,
    dy: tl.tensor,
    table: tl.tensor,
    partials: tl.tensor,
    shares: int,
    listing: tl.tuple,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    """Stage one of the reduction, into (shares of the rows, groups, outputs, features)."""
    rows, groups, inputs, outputs, bases = sizes
    feature, group, share = locate_tile(inputs * bases, groups, BLOCK_K)
    output = tl.program_id(1).to(tl.int64) * BLOCK_C + tl.arange(0, BLOCK_C)
    total = tl.zeros((BLOCK_C, BLOCK_K), tl.float32)
    for start in range(share * BLOCK_R, row_count(listing, rows, ROUTED), shares * BLOCK_R):
        row, _, gate, live = find_rows(start + tl.arange(0, BLOCK_R), listing, rows, ROUTED)
        row = row * groups + group
        phi = basis_tile(x, table, row, live, feature, group, inputs, bases, KIND, VARIANT)
        if ROUTED:
            phi *= gate[:, None]
        gradient = load_tile(dy, row, live, output, outputs)
        total = dot(tl.trans(gradient), phi.to(gradient.dtype), total, PRECISION)
    place = (share * groups + group) * outputs + output
    put_tile(partials, place, output < outputs, feature, inputs * bases, total, False)
