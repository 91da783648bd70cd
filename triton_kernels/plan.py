"""The programs and options of each kernel of a layer."""

from typing import Any, NamedTuple

import torch
import triton.language as tl

from kanops.bases import WAVELET

from . import fused, tiling
from .tiling import ceil_div

Options = dict[str, Any]

_TYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}


class Sizes(NamedTuple):
    """Kernels take these in this order."""

    groups: int
    inputs: int
    outputs: int
    bases: int
    features: int
    table_stride: int


class Launch(NamedTuple):
    programs: int
    options: Options


class Plan(NamedTuple):
    rows: int
    sizes: Sizes
    product_dtype: torch.dtype
    precision: str  # of tl.dot in float32
    is_wavelet: bool
    basis: Options
    edges: int
    edge_programs: int
    element_programs: int
    forward: Launch
    input_gradient: Launch
    parameter_gradients: Launch
    shares: int  # of the rows, in the parameters' gradients


def make_plan(
    kind: int,
    variant: int,
    has_base: bool,
    derivative: tuple[int, int],
    rows: int,
    numbers: tuple[int, ...],
    product_dtype: torch.dtype,
    allows_tf32: bool,
) -> Plan:
    """`derivative` has the orders by x and by scale, and `numbers` the fields of Sizes."""
    sizes = Sizes(*numbers)
    groups, inputs, outputs, bases, _, _ = sizes
    by_x, by_scale = derivative
    precision = "tf32" if allows_tf32 and torch.version.hip is None else "ieee"
    basis: Options = {"VARIANT": variant, "BY_X": by_x}
    if kind == WAVELET.kind:
        basis |= {"BY_SCALE": by_scale}
        by_rows = basis | tiling.WAVELET
        by_edges = basis | tiling.WAVELET_EDGES
        tiles = groups * ceil_div(outputs * inputs, by_edges["BLOCK_C"])
    else:
        basis |= {"KIND": kind, "BASE": int(has_base)}
        by_rows = basis | tiling.FUSED | {"PRECISION": precision}
        run = tiling.BASES_IN_A_RUN
        by_edges = by_rows | {"PRODUCTS": _TYPES[product_dtype], "RUN": run}
        runs = ceil_div(inputs, fused.DEPTH.value) * ceil_div(bases, run)
        tiles = groups * ceil_div(outputs, by_edges["BLOCK_C"]) * runs

    row_blocks = groups * ceil_div(rows, by_rows["BLOCK_R"])
    shares = tiling.row_shares(rows, tiles)
    edges = groups * outputs * inputs
    return Plan(
        rows=rows,
        sizes=sizes,
        product_dtype=product_dtype,
        precision=precision,
        is_wavelet=kind == WAVELET.kind,
        basis=basis,
        edges=edges,
        edge_programs=ceil_div(edges, tiling.ELEMENTS["BLOCK"]),
        element_programs=ceil_div(rows * groups * inputs, tiling.ELEMENTS["BLOCK"]),
        forward=Launch(row_blocks * ceil_div(outputs, by_rows["BLOCK_C"]), by_rows),
        input_gradient=Launch(row_blocks * ceil_div(inputs, by_rows["BLOCK_C"]), by_rows),
        parameter_gradients=Launch(shares * tiles, by_edges),
        shares=shares,
    )
