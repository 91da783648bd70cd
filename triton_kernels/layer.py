"""Launches the kernels of a layer. Nothing here waits for the device.

A kernel that adds to its output is launched last, so a pass that fails can be run again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from triton import cdiv

from . import expansion, fused, packing, tiling, wavelet

WAVELET = 4
Gradients = Sequence[Tensor | None]  # of the weight, scale, shift, base and bias
_TYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}


class Sizes(NamedTuple):
    groups: int
    inputs: int
    outputs: int
    bases: int
    features: int
    table_stride: int


class Layer(NamedTuple):
    kind: int
    variant: int
    weight: Tensor
    scale: Tensor | None
    shift: Tensor | None
    base: Tensor | None
    bias: Tensor | None
    table: Tensor | None
    by_x: int
    by_scale: int
    multiplier: Tensor | None
    x: Tensor
    rows: int
    sizes: Sizes
    products: torch.dtype
    listing: tuple[Tensor, Tensor, Tensor, int] | None = None  # pairs, bounds, gates, top_k
    expert: int = 0


def _basis(layer: Layer) -> dict[str, Any]:
    shared = {"VARIANT": layer.variant, "BY_X": layer.by_x}
    if layer.kind == WAVELET:
        return shared | {"BY_SCALE": layer.by_scale}
    return shared | {"KIND": layer.kind, "BASE": int(layer.base is not None)}


def _launch_elements(kernel: Any, count: int, *arguments: Any, **constants: Any) -> None:
    tile = tiling.for_elements()
    tiling.launch(kernel, cdiv(count, tile["BLOCK"]), arguments, constants | tile)


def _launch(kernel: Any, layer: Layer, programs: int, options: dict[str, Any], *own: Any) -> None:
    rows = (layer.listing, layer.expert, layer.rows, tuple(layer.sizes))
    tiling.launch(
        kernel, programs, (layer.x, layer.multiplier, *own, *rows), _basis(layer) | options
    )


def _over_rows(kernel: Any, layer: Layer, width: int, tile: dict[str, Any], *own: Any) -> None:
    programs = cdiv(layer.rows, tile["BLOCK_R"]) * layer.sizes.groups * cdiv(width, tile["BLOCK_C"])
    _launch(kernel, layer, programs, tile, *own)


def _reduce(
    kernel: Any, layer: Layer, tiles: int, options: dict[str, Any], size: int, *own: Any
) -> Tensor:
    shares = tiling.row_shares(layer.rows, tiles)
    partials = layer.x.new_empty((shares, size), dtype=torch.float32)
    _launch(kernel, layer, shares * tiles, options, *own, partials, shares)
    return partials.sum(0) if shares > 1 else partials[0]


def pack(layer: Layer, transposed: bool = False) -> Tensor:
    groups, inputs, outputs, _, features, _ = sizes = tuple(layer.sizes)
    shape = (groups, features, outputs) if transposed else (groups, outputs, features)
    packed = layer.x.new_empty(shape, dtype=layer.products)
    arguments = (layer.weight, layer.scale, layer.base, layer.bias, packed, sizes)
    edges = groups * outputs * inputs
    _launch_elements(packing.pack_weights, edges, *arguments, TRANSPOSED=transposed)
    return packed


def split(layer: Layer, sums: Tensor, grads: Gradients) -> None:
    weight, scale, _, base, bias = grads
    arguments = (sums, layer.weight, layer.scale, (weight, scale, base, bias), tuple(layer.sizes))
    edges = layer.weight.numel() // layer.sizes.bases
    _launch_elements(packing.split_gradient, edges, *arguments, BASE=int(layer.base is not None))


def exchange(layer: Layer, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
    given = (layer.x, layer.multiplier, layer.table, workspace, dx, layer.rows, tuple(layer.sizes))
    _launch_elements(expansion.expand_rows, layer.x.numel(), *given, **_basis(layer), EXPAND=expand)


def _precision() -> dict[str, Any]:
    matmul = torch.backends.cuda.matmul  # before torch 2.9 it has only the older flag
    named = getattr(matmul, "fp32_precision", None)
    tf32 = (named == "tf32" if named else matmul.allow_tf32) and torch.version.hip is None
    return {"PRECISION": "tf32" if tf32 else "ieee"}


def forward(layer: Layer, y: Tensor, kept: Tensor | None) -> None:
    outputs, results = layer.sizes.outputs, (layer.bias, y, kept)
    if layer.kind == WAVELET:
        edges, tile = (layer.weight, layer.scale, layer.shift), tiling.for_wavelet(outputs)
        _over_rows(wavelet.wavelet_forward, layer, outputs, tile, *edges, *results)
        return
    precision = _precision()
    tile, packed = tiling.for_fused(outputs) | precision, pack(layer, transposed=True)
    _over_rows(fused.fused_forward, layer, outputs, tile, packed, layer.table, *results)


def backward(layer: Layer, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
    if layer.kind == WAVELET:
        _wavelet_backward(layer, dy, dx, grads)
        return
    groups, inputs, outputs, bases, features, _ = layer.sizes
    precision = _precision()
    if any(g is not None for g in grads):
        tile = tiling.for_fused_weights(outputs, bases)
        runs = cdiv(inputs, fused.DEPTH.value) * cdiv(bases, tile["RUN"])
        tiles, size = groups * cdiv(outputs, tile["BLOCK_C"]) * runs, groups * outputs * features
        options = tile | precision | {"PRODUCTS": _TYPES[layer.products]}
        sums = _reduce(fused.fused_weight_gradient, layer, tiles, options, size, dy, layer.table)
        split(layer, sums, grads)
    if dx is not None:
        tile = tiling.for_fused(fused.DEPTH.value) | precision
        _over_rows(
            fused.fused_input_gradient, layer, inputs, tile, dy, pack(layer), layer.table, dx
        )


def _wavelet_backward(layer: Layer, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
    groups, inputs, outputs, *_ = layer.sizes
    given = (dy, layer.weight, layer.scale, layer.shift)
    if any(g is not None for g in grads):
        tile = tiling.for_wavelet_edges()
        tiles, size = groups * cdiv(outputs * inputs, tile["BLOCK_C"]), 4 * layer.weight.numel()
        sums = _reduce(wavelet.wavelet_edge_gradient, layer, tiles, tile, size, *given)
        *by_edge, by_bias = sums.view(4, *layer.weight.shape)
        for grad, total in zip(grads, (*by_edge, None, by_bias[..., 0]), strict=True):
            if grad is not None and total is not None:
                grad.copy_(total)
    if dx is not None:
        tile = tiling.for_wavelet(inputs)
        _over_rows(wavelet.wavelet_input_gradient, layer, inputs, tile, *given, dx)
