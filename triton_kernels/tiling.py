"""Tile sizes, and the one place where kernels are defined and launched.

A tile depends on the layer's widths alone, and nothing is tuned at run time. A layer therefore has
the same binaries in its self-check, in every thread and inside a CUDA graph, whatever its rows.
BLOCK_R counts rows, and BLOCK_C the columns of the result.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton

Tile = dict[str, int]

INTERPRETED = bool(triton.knobs.runtime.interpret)

# Programs that a reduction should start: a few waves on the 40 to 304 processors of current GPUs.
_PROGRAMS = 2048
# A share of a reduction has at least these rows, to outweigh the partial sums that it writes.
_LEAST_ROWS_IN_A_SHARE = 64

# The tiles have not been timed on a GPU. scripts/gpu_report.py checks that none spills registers.
_LEAST_DOT_SIDE = 16  # tl.dot takes no smaller tile.
_MOST_COLUMNS = 32
_WEIGHT_COLUMNS_IN_A_RUN = 128  # Times 16 inputs over a warp's 32 lanes, this is 64 registers.
_LOGITS_IN_A_TILE = 1024
_MOST_ROUTED_ROWS = 128
_MOST_REGISTERS = 255  # This is all that a thread can have on an NVIDIA GPU.

# Triton compiles again for each alignment and each divisibility of these arguments.
_VARYING = {"rows", "expert", "shares", "x", "multiplier", "y", "dy", "dx", "table", "bias"}
_VARYING |= {"weight", "scale", "shift", "base", "logits"}

# The interpreter patches triton.language while it runs.
_one_at_a_time = threading.Lock() if INTERPRETED else nullcontext()


def kernel(function: Callable[..., None]) -> Any:
    varying = _VARYING.intersection(inspect.signature(function).parameters)
    return triton.jit(function, do_not_specialize=sorted(varying))


def _columns(width: int) -> int:
    return min(_MOST_COLUMNS, max(_LEAST_DOT_SIDE, triton.next_power_of_2(width)))


def for_elements() -> Tile:
    return {"BLOCK": 256, "num_warps": 4}


def for_fused(columns: int) -> Tile:
    """One warp a program. With more, each would compute its own copy of a product's left side."""
    return {
        "BLOCK_R": _LEAST_DOT_SIDE,
        "BLOCK_C": _columns(columns),
        "num_warps": 1,
        "num_stages": 1,
    }


def for_fused_weights(outputs: int, bases: int) -> Tile:
    """RUN bases are summed at a time, in at most 64 registers."""
    tile = for_fused(outputs)
    runs = triton.cdiv(bases, _WEIGHT_COLUMNS_IN_A_RUN // tile["BLOCK_C"])
    return tile | {"RUN": triton.cdiv(bases, runs)}


def for_wavelet(width: int) -> Tile:
    return {"BLOCK_R": 16, "BLOCK_C": _columns(width), "num_warps": 4, "num_stages": 2}


def for_wavelet_edges() -> Tile:
    return {"BLOCK_R": 4, "BLOCK_C": 128, "num_warps": 4, "num_stages": 2}


def for_routing(experts: int) -> Tile:
    padded = max(2, triton.next_power_of_2(experts))
    rows = max(2, min(_MOST_ROUTED_ROWS, _LOGITS_IN_A_TILE // padded))
    return {"BLOCK_R": rows, "BLOCK_E": padded, "num_warps": 4}


def row_shares(rows: int, tiles: int) -> int:
    """Into how many shares a reduction cuts the rows, so that a narrow layer fills the GPU.

    It depends on the shape alone, so the same call always adds in the same order.
    """
    return max(1, min(_PROGRAMS // tiles, rows // _LEAST_ROWS_IN_A_SHARE))


def compiler_options(amd: bool) -> dict[str, int]:
    """Given no limit, ptxas spills a few registers to reach a rounder count."""
    return {} if amd else {"maxnreg": _MOST_REGISTERS}


def launch(kernel: Any, programs: int, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    with _one_at_a_time:
        kernel[(programs,)](
            *arguments, **options, **compiler_options(torch.version.hip is not None)
        )
