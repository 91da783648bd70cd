"""Tile sizes, and the one place where kernels are defined and launched.

No tile depends on a size, no kernel is specialised on a width, and nothing is tuned at run time.
So all layers of one basis share their binaries, with each other and with their self-check.
BLOCK_R counts the rows of a result, BLOCK_C its columns, and BLOCK_K the terms of its sums.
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
ELEMENTS: Tile = {"BLOCK": 256, "num_warps": 4}
# tl.dot takes no smaller tile. With more warps, each would compute its own copy of the bases.
FUSED: Tile = {"BLOCK_R": 16, "BLOCK_C": 16, "num_warps": 1, "num_stages": 1}
WAVELET: Tile = {"BLOCK_R": 32, "BLOCK_C": 16, "num_warps": 4, "num_stages": 2}
WAVELET_EDGES: Tile = {"BLOCK_R": 4, "BLOCK_C": 128, "num_warps": 4, "num_stages": 2}
# An expert's last block of rows is partly empty, so these are short and wide.
EXPERT_ROWS: Tile = {"BLOCK_R": 32, "BLOCK_C": 128, "BLOCK_K": 32, "num_warps": 8, "num_stages": 2}
EXPERT_WEIGHTS: Tile = {
    "BLOCK_R": 64,
    "BLOCK_C": 64,
    "BLOCK_K": 32,
    "num_warps": 4,
    "num_stages": 2,
}

BASES_IN_A_RUN = 4  # The weights' gradient sums so many at a time. With eight, registers spill.

_LOGITS_IN_A_TILE = 1024
_MOST_ROUTED_ROWS = 128
_MOST_REGISTERS = 255  # This is all that a thread can have on an NVIDIA GPU.

# Triton would compile again for each alignment of these arguments, and for a value of 1. It ignores
# this list inside a tuple, so sizes are passed one by one. `features` is always a multiple of 16.
_VARYING = {"x", "multiplier", "y", "dy", "dx", "table", "bias", "weight", "scale", "shift", "base"}
_VARYING |= {"logits", "rows", "inputs", "outputs", "bases", "table_stride", "edges", "shares"}
_VARYING |= {"expert", "experts", "first_slot", "slots"}
_VARYING |= {"coefficients", "sums", "group_count", "group_width"}

# The interpreter patches triton.language while it runs.
_one_at_a_time = threading.Lock() if INTERPRETED else nullcontext()


def kernel(function: Callable[..., None]) -> Any:
    varying = _VARYING.intersection(inspect.signature(function).parameters)
    return triton.jit(function, do_not_specialize=sorted(varying))


def ceil_div(a: int, b: int) -> int:
    """`triton.cdiv` makes five Python calls, since it serves the compiler too."""
    return -(-a // b)


def for_routing(experts: int) -> Tile:
    padded = max(2, 1 << (experts - 1).bit_length())
    rows = max(2, min(_MOST_ROUTED_ROWS, _LOGITS_IN_A_TILE // padded))
    return {"BLOCK_R": rows, "BLOCK_E": padded, "num_warps": 4}


def row_shares(rows: int, tiles: int) -> int:
    """Into how many shares a reduction cuts the rows, so that a narrow layer fills the GPU.

    It depends on the shape alone, so the same call always adds in the same order.
    """
    return max(1, min(_PROGRAMS // tiles, rows // _LEAST_ROWS_IN_A_SHARE))


def block_shares(blocks: int, tiles: int) -> int:
    """Does the same for a sum over blocks of elements, of which one is worth a share."""
    return max(1, min(_PROGRAMS // tiles, blocks))


def compiler_options(amd: bool) -> dict[str, int]:
    """Given no limit, ptxas spills a few registers to reach a rounder count."""
    return {} if amd else {"maxnreg": _MOST_REGISTERS}


_COMPILER_OPTIONS = compiler_options(amd=torch.version.hip is not None)


def launch(kernel: Any, programs: int, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    with _one_at_a_time:
        kernel.run(*arguments, grid=(programs,), warmup=False, **options, **_COMPILER_OPTIONS)
