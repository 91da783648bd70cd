"""Launches the kernels of a layer. Nothing here waits for the device.

A kernel that adds to its output is launched last, so a pass that fails can be run again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from triton import cdiv

from kanops.bases import WAVELET

from . import expansion, fused, packing, tiling, wavelet

Gradients = Sequence[Tensor | None]  # These are of the weight, scale, shift, base and bias.
Options = dict[str, Any]

_TYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}


class Sizes(NamedTuple):
    groups: int
    inputs: int
    outputs: int
    bases: int
    features: int
    table_stride: int


class Layer(NamedTuple):
    """One call, as the kernels take it. rows.py explains `sizes` and `row_list`."""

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
    product_dtype: torch.dtype
    row_list: tuple[Tensor, Tensor, Tensor, int] | None = None
    expert: int = 0


def _basis_options(layer: Layer) -> Options:
    shared = {"VARIANT": layer.variant, "BY_X": layer.by_x}
    if layer.kind == WAVELET.kind:
        return shared | {"BY_SCALE": layer.by_scale}
    return shared | {"KIND": layer.kind, "BASE": int(layer.base is not None)}


def _precision_options() -> Options:
    matmul = torch.backends.cuda.matmul
    if getattr(matmul, "fp32_precision", None):
        allows_tf32 = matmul.fp32_precision == "tf32"
    else:
        allows_tf32 = matmul.allow_tf32  # Before torch 2.9 there is only this flag.
    if allows_tf32 and torch.version.hip is None:
        return {"PRECISION": "tf32"}
    return {"PRECISION": "ieee"}


def _launch_over_elements(kernel: Any, count: int, *arguments: Any, **constants: Any) -> None:
    tile = tiling.for_elements()
    tiling.launch(kernel, cdiv(count, tile["BLOCK"]), arguments, constants | tile)


def _launch(kernel: Any, layer: Layer, programs: int, options: Options, *tensors: Any) -> None:
    rows = (layer.row_list, layer.expert, layer.rows, tuple(layer.sizes))
    arguments = (layer.x, layer.multiplier, *tensors, *rows)
    tiling.launch(kernel, programs, arguments, _basis_options(layer) | options)


def _launch_over_rows(kernel: Any, layer: Layer, width: int, tile: Options, *tensors: Any) -> None:
    row_blocks = cdiv(layer.rows, tile["BLOCK_R"])
    column_blocks = cdiv(width, tile["BLOCK_C"])
    _launch(kernel, layer, row_blocks * layer.sizes.groups * column_blocks, tile, *tensors)


def _sum_over_rows(
    kernel: Any, layer: Layer, tiles: int, options: Options, size: int, *tensors: Any
) -> Tensor:
    shares = tiling.row_shares(layer.rows, tiles)
    partials = layer.x.new_empty((shares, size), dtype=torch.float32)
    _launch(kernel, layer, shares * tiles, options, *tensors, partials, shares)
    return partials.sum(0) if shares > 1 else partials[0]


def pack_weights(layer: Layer, transposed: bool = False) -> Tensor:
    """Returns all parameters as one (groups, outputs, features) matrix, or its transpose."""
    groups, inputs, outputs, _, features, _ = layer.sizes
    shape = (groups, features, outputs) if transposed else (groups, outputs, features)
    packed = layer.x.new_empty(shape, dtype=layer.product_dtype)
    arguments = (layer.weight, layer.scale, layer.base, layer.bias, packed, tuple(layer.sizes))
    edges = groups * outputs * inputs
    _launch_over_elements(packing.pack_weights, edges, *arguments, TRANSPOSED=transposed)
    return packed


def unpack_gradients(layer: Layer, sums: Tensor, grads: Gradients) -> None:
    """Splits the gradient of the packed matrix among the parameters."""
    weight, scale, _, base, bias = grads
    arguments = (sums, layer.weight, layer.scale, (weight, scale, base, bias), tuple(layer.sizes))
    edges = layer.weight.numel() // layer.sizes.bases
    has_base = int(layer.base is not None)
    _launch_over_elements(packing.split_gradient, edges, *arguments, BASE=has_base)


def contract_and_expand(layer: Layer, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
    tensors = (layer.x, layer.multiplier, layer.table, workspace, dx)
    arguments = (*tensors, layer.rows, tuple(layer.sizes))
    options = _basis_options(layer) | {"EXPAND": expand}
    _launch_over_elements(expansion.expand_rows, layer.x.numel(), *arguments, **options)


def forward(layer: Layer, y: Tensor, kept: Tensor | None) -> None:
    outputs = layer.sizes.outputs
    if layer.kind == WAVELET.kind:
        kernel = wavelet.wavelet_forward
        tile = tiling.for_wavelet(outputs)
        parameters: tuple[Tensor | None, ...] = (layer.weight, layer.scale, layer.shift)
    else:
        kernel = fused.fused_forward
        tile = tiling.for_fused(outputs) | _precision_options()
        parameters = (pack_weights(layer, transposed=True), layer.table)
    _launch_over_rows(kernel, layer, outputs, tile, *parameters, layer.bias, y, kept)


def backward(layer: Layer, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
    if layer.kind == WAVELET.kind:
        write_parameter_gradients = _write_wavelet_parameter_gradients
        write_input_gradient = _write_wavelet_input_gradient
    else:
        write_parameter_gradients = _write_fused_parameter_gradients
        write_input_gradient = _write_fused_input_gradient
    if any(grad is not None for grad in grads):
        write_parameter_gradients(layer, dy, grads)
    if dx is not None:
        write_input_gradient(layer, dy, dx)


def _write_fused_parameter_gradients(layer: Layer, dy: Tensor, grads: Gradients) -> None:
    groups, inputs, outputs, bases, features, _ = layer.sizes
    tile = tiling.for_fused_weights(outputs, bases)
    runs = cdiv(inputs, fused.DEPTH.value) * cdiv(bases, tile["RUN"])
    tiles = groups * cdiv(outputs, tile["BLOCK_C"]) * runs
    options = tile | _precision_options() | {"PRODUCTS": _TYPES[layer.product_dtype]}
    size = groups * outputs * features
    sums = _sum_over_rows(fused.fused_weight_gradient, layer, tiles, options, size, dy, layer.table)
    unpack_gradients(layer, sums, grads)


def _write_fused_input_gradient(layer: Layer, dy: Tensor, dx: Tensor) -> None:
    tile = tiling.for_fused(fused.DEPTH.value) | _precision_options()
    tensors = (dy, pack_weights(layer), layer.table, dx)
    _launch_over_rows(fused.fused_input_gradient, layer, layer.sizes.inputs, tile, *tensors)


def _write_wavelet_parameter_gradients(layer: Layer, dy: Tensor, grads: Gradients) -> None:
    groups, inputs, outputs, *_ = layer.sizes
    tile = tiling.for_wavelet_edges()
    tiles = groups * cdiv(outputs * inputs, tile["BLOCK_C"])
    sums_per_edge = wavelet.SUMS_PER_EDGE.value
    size = sums_per_edge * layer.weight.numel()
    tensors = (dy, layer.weight, layer.scale, layer.shift)
    sums = _sum_over_rows(wavelet.wavelet_edge_gradient, layer, tiles, tile, size, *tensors)
    by_weight, by_scale, by_shift, by_bias = sums.view(sums_per_edge, *layer.weight.shape)
    totals = (by_weight, by_scale, by_shift, None, by_bias[..., 0])
    for grad, total in zip(grads, totals, strict=True):
        if grad is not None and total is not None:
            grad.copy_(total)


def _write_wavelet_input_gradient(layer: Layer, dy: Tensor, dx: Tensor) -> None:
    inputs = layer.sizes.inputs
    tile = tiling.for_wavelet(inputs)
    tensors = (dy, layer.weight, layer.scale, layer.shift, dx)
    _launch_over_rows(wavelet.wavelet_input_gradient, layer, inputs, tile, *tensors)
