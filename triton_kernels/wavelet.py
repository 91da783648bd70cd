"""Wavelet layers: no matrix product, so each kernel holds a tile and walks the third dimension."""

import triton
import triton.language as tl

from .bases import per_column, sincos
from .rows import find_rows, finish_forward, load_tile, locate_tile, put_tile, row_count

PI = tl.constexpr(3.141592653589793)


@triton.jit
def mother(u: tl.tensor, VARIANT: tl.constexpr) -> tl.tuple:
    """psi(u) and its slope, in the order of kanops.edges.WAVELETS."""
    square = u * u
    bell = tl.exp(-0.5 * square)
    if VARIANT == 0:
        bell *= 0.8673250705840775
        value, slope = (square - 1) * bell, (3 - square) * (u * bell)
    elif VARIANT == 1:
        sin, cos = sincos(5 * u)
        value, slope = cos * bell, (-5 * sin - u * cos) * bell
    elif VARIANT == 2:
        value, slope = -u * bell, (square - 1) * bell
    elif VARIANT == 3:
        outside = square >= 1
        v = tl.where(outside, 1.0, tl.abs(u))
        t = tl.maximum(2 * v - 1, 0.0)
        hump = t * (1 - t)
        sin, cos = sincos(v * PI)
        taper_sin, taper = sincos(t * t * t * t * 0.5 * PI * (35 + t * (-84 + t * (70 - 20 * t))))
        slope = (cos * taper - sin * taper_sin * 140 * hump * hump * hump) * PI
        value = tl.where(outside, 0.0, sin * taper)
        slope = tl.where(outside | (u == 0), 0.0, tl.where(u < 0, -slope, slope))
    else:
        small = square < 0.1
        inverse = 1 / tl.where(small, 1.0, u)
        sin, cos = sincos(u)
        value = tl.where(
            small, 1 + square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040))), sin * inverse
        )
        slope = tl.where(
            small, u * (-1 / 3 + square * (1 / 30 - square * (1 / 840))), (cos - value) * inverse
        )
    return value, slope


@triton.jit
def edge_row(edges: tl.tuple, offset: tl.tensor, live: tl.tensor) -> tl.tuple:
    """The weight, inverse scale and shift of a line of edges."""
    weight, scale, shift = edges
    inverse = 1 / tl.load(scale + offset, live, 1.0).to(tl.float32)[None, :]
    return per_column(weight + offset, live), inverse, per_column(shift + offset, live)


@triton.jit
def wavelet_forward(
    x: tl.tensor,
    edges: tl.tuple,
    bias: tl.tensor,
    y: tl.tensor,
    kept: tl.tensor,
    listing: tl.tuple,
    sizes: tl.tuple,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    rows, groups, inputs, outputs, _ = sizes
    output, group, block = locate_tile(outputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(listing, rows, ROUTED):
        found = find_rows(block * BLOCK_R + tl.arange(0, BLOCK_R), listing, rows, ROUTED)
        row, live = found[0] * groups + group, found[3]
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for i in range(inputs):
            weight, inverse, shift = edge_row(
                edges, (group * outputs + output) * inputs + i, output < outputs
            )
            column = tl.load(x + row * inputs + i, live, 0.0).to(tl.float32)[:, None]
            total += weight * mother((column - shift) * inverse, VARIANT)[0]
        finish_forward(total, y, kept, bias, found, output, group, groups, outputs, ROUTED)


@triton.jit
def wavelet_input_gradient(
    x: tl.tensor,
    dy: tl.tensor,
    edges: tl.tuple,
    dx: tl.tensor,
    listing: tl.tuple,
    sizes: tl.tuple,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    rows, groups, inputs, outputs, _bases = sizes
    input, group, block = locate_tile(inputs, groups, BLOCK_C)
    if block * BLOCK_R < row_count(listing, rows, ROUTED):
        row, _, gate, live = find_rows(
            block * BLOCK_R + tl.arange(0, BLOCK_R), listing, rows, ROUTED
        )
        row = row * groups + group
        tile = load_tile(x, row, live, input, inputs).to(tl.float32)
        total = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
        for o in range(outputs):
            weight, inverse, shift = edge_row(
                edges, (group * outputs + o) * inputs + input, input < inputs
            )
            gradient = tl.load(dy + row * outputs + o, live, 0.0).to(tl.float32)[:, None]
            total += gradient * (weight * inverse) * mother((tile - shift) * inverse, VARIANT)[1]
        if ROUTED:
            total *= gate[:, None]
        put_tile(dx, row, live, input, inputs, total, ROUTED)


@triton.jit
def wavelet_edge_gradient(
    x: tl.tensor,
    dy: tl.tensor,
    edges: tl.tuple,
    partials: tl.tensor,
    shares: int,
    listing: tl.tuple,
    sizes: tl.tuple,
    VARIANT: tl.constexpr,
    ROUTED: tl.constexpr,
    BLOCK_R: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    """Stage one of the reduction, into (shares, [weight, scale, shift], groups, edges)."""
    rows, groups, inputs, outputs, _bases = sizes
    count = tl.cast(outputs, tl.int64) * inputs
    edge, group, share = locate_tile(count, groups, BLOCK_C)
    weight, inverse, shift = edge_row(edges, group * count + edge, edge < count)
    by_weight = tl.zeros((BLOCK_R, BLOCK_C), tl.float32)
    by_scale, by_shift = tl.zeros_like(by_weight), tl.zeros_like(by_weight)
    for start in range(share * BLOCK_R, row_count(listing, rows, ROUTED), shares * BLOCK_R):
        row, _, gate, live = find_rows(start + tl.arange(0, BLOCK_R), listing, rows, ROUTED)
        row = row * groups + group
        gradient = load_tile(dy, row, live, edge // inputs, outputs).to(tl.float32)
        if ROUTED:
            gradient *= gate[:, None]
        u = (load_tile(x, row, live, edge % inputs, inputs).to(tl.float32) - shift) * inverse
        value, slope = mother(u, VARIANT)
        by_weight += gradient * value
        by_shift += gradient * slope
        by_scale += gradient * slope * u
    to, gain = partials + (share * 3 * groups + group) * count + edge, -weight * inverse
    tl.store(to, tl.sum(by_weight, 0), edge < count)
    tl.store(to + groups * count, tl.sum(gain * by_scale, 0), edge < count)
    tl.store(to + 2 * groups * count, tl.sum(gain * by_shift, 0), edge < count)
