"""Tile sizes, and the one place where kernels are launched.

The first tile of a list is the default. The others change which program owns an element, never the
order of a sum. BLOCK_R counts rows, BLOCK_C the columns of the result and BLOCK_K those summed.
"""

from collections.abc import Callable
from typing import Any

import torch
import triton

Tile = dict[str, int]
Grid = Callable[[Tile], tuple[int, ...]]

# Programs that a reduction should start: a few waves on the 108 to 304 processors of current GPUs.
_PROGRAMS = 1024

_tuners: dict[tuple[object, ...], Any] = {}


def _columns(width: int, most: int) -> int:
    return min(most, max(16, triton.next_power_of_2(width)))


def _tile(rows: int, columns: int, warps: int, **more: int) -> Tile:
    return {"BLOCK_R": rows, "BLOCK_C": columns, "num_warps": warps, "num_stages": 2, **more}


def for_forward(outputs: int) -> list[Tile]:
    shapes = [(64, 64, 8), (64, 64, 4), (64, 128, 8)]
    return [_tile(rows, _columns(outputs, most), warps, BLOCK_K=16) for rows, most, warps in shapes]


def for_input_gradient() -> list[Tile]:
    return [_tile(rows, 16, warps, BLOCK_K=16) for rows, warps in [(32, 4), (64, 8)]]


def for_weight_gradient(outputs: int) -> Tile:
    return _tile(16, _columns(outputs, 64), 4, BLOCK_K=32)


def for_wavelet(width: int) -> list[Tile]:
    return [_tile(rows, _columns(width, 32), 4) for rows in (32, 16)]


def for_wavelet_edges() -> Tile:
    return _tile(4, 128, 4)


def for_routing(experts: int) -> Tile:
    padded = max(2, triton.next_power_of_2(experts))
    return {"BLOCK_R": max(2, min(128, 1024 // padded)), "BLOCK_E": padded, "num_warps": 4}


def row_shares(rows: int, tiles: int) -> int:
    """Into how many shares a reduction cuts the rows, so that a narrow layer fills the GPU.

    It depends on the shape alone, so the same call always adds in the same order.
    """
    return max(1, min(_PROGRAMS // tiles, rows // 64))


def compiler_options(amd: bool) -> dict[str, int]:
    """Given no limit, ptxas spills a few registers to reach a rounder count."""
    return {} if amd else {"maxnreg": 255}


def _may_tune() -> bool:
    return not (triton.knobs.runtime.interpret or torch.cuda.is_current_stream_capturing())


def launch(
    kernel: Any,
    grid: Grid,
    arguments: tuple[Any, ...],
    constants: dict[str, Any],
    tiles: list[Tile],
    key: tuple[int, ...] = (),
) -> None:
    """With several tiles, times them once for each `key`. Timing reruns the kernel, so one that
    adds to its output must be given a single tile."""
    options = compiler_options(amd=torch.version.hip is not None)
    if len(tiles) == 1 or not _may_tune():
        kernel[grid](*arguments, **constants, **tiles[0], **options)
        return
    full_key = (kernel, *constants.values(), *key)
    if full_key not in _tuners:
        configs = [
            triton.Config(
                {k: v for k, v in t.items() if k.isupper()},
                t["num_warps"],
                t["num_stages"],
                **options,
            )
            for t in tiles
        ]
        _tuners[full_key] = triton.autotune(configs, key=[])(kernel)
    _tuners[full_key][grid](*arguments, **constants)
