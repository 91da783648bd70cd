"""Launches the forward and backward kernels of a layer. Nothing here waits for the device."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton import cdiv

from . import bases, dense, tiling, wavelet

WAVELET = 4


class Layer(NamedTuple):
    sizes: tuple[int, ...]  # rows, groups, inputs, outputs, bases
    listing: tuple[Tensor, Tensor, Tensor, int] | None  # pairs, bounds, gates, top_k
    kind: int
    variant: int
    weight: Tensor
    scale: Tensor | None
    shift: Tensor | None
    base: Tensor | None
    bias: Tensor | None
    table: Tensor | None


def _constants(layer: Layer, kind: int) -> dict[str, Any]:
    constants = {
        "VARIANT": layer.variant if kind == layer.kind else 0,
        "ROUTED": layer.listing is not None,
    }
    if kind == WAVELET:
        return constants
    tf32 = torch.backends.cuda.matmul.fp32_precision == "tf32" and torch.version.hip is None
    return constants | {"KIND": kind, "PRECISION": "tf32" if tf32 else "ieee"}


def _operands(layer: Layer, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """The scaled weights and the base weights, in the dtype of the products."""
    weight = layer.weight if layer.scale is None else layer.weight * layer.scale.unsqueeze(-1)
    return weight.to(dtype), None if layer.base is None else layer.base.to(dtype)


def _over_rows(
    kernel: Any, layer: Layer, width: int, tiles: list[tiling.Tile], *tensors: Any
) -> None:
    rows, groups = layer.sizes[:2]
    tiling.launch(
        kernel,
        lambda tile: (cdiv(rows, tile["BLOCK_R"]) * groups * cdiv(width, tile["BLOCK_C"]),),
        (*tensors, layer.listing, layer.sizes),
        _constants(layer, layer.kind),
        tiles if layer.listing is None else tiles[:1],
        (rows.bit_length(), *layer.sizes[1:]),
    )


def forward(layer: Layer, x: Tensor, y: Tensor, kept: Tensor | None) -> None:
    outputs = layer.sizes[3]
    if layer.kind == WAVELET:
        edges, tiles = (layer.weight, layer.scale, layer.shift), tiling.for_wavelet(outputs)
        _over_rows(wavelet.wavelet_forward, layer, outputs, tiles, x, edges, layer.bias, y, kept)
    else:
        tensors = (x, *_operands(layer, x.dtype), layer.bias, layer.table, y, kept)
        _over_rows(dense.dense_forward, layer, outputs, tiling.for_forward(outputs), *tensors)


def _input_gradient(layer: Layer, x: Tensor, dy: Tensor, dx: Tensor) -> None:
    inputs = layer.sizes[2]
    if layer.kind == WAVELET:
        edges, tiles = (layer.weight, layer.scale, layer.shift), tiling.for_wavelet(inputs)
        _over_rows(wavelet.wavelet_input_gradient, layer, inputs, tiles, x, dy, edges, dx)
    else:
        tensors = (x, dy, *_operands(layer, x.dtype), layer.table, dx)
        _over_rows(dense.dense_input_gradient, layer, inputs, tiling.for_input_gradient(), *tensors)


def _dense_gradient(
    layer: Layer, x: Tensor, dy: Tensor, kind: int, inputs: int, terms: int
) -> Tensor:
    rows, groups, _, outputs, _ = layer.sizes
    tile = tiling.for_weight_gradient(outputs)
    across, down = groups * cdiv(inputs * terms, tile["BLOCK_K"]), cdiv(outputs, tile["BLOCK_C"])
    shares = tiling.row_shares(rows, across * down)
    partials = x.new_empty((shares, groups * outputs * inputs * terms), dtype=torch.float32)
    sizes = (rows, groups, inputs, outputs, terms)
    tiling.launch(
        dense.dense_weight_gradient,
        lambda _: (shares * across, down),
        (x, dy, layer.table, partials, shares, layer.listing, sizes),
        _constants(layer, kind),
        [tile],
    )
    return partials.sum(0)


def _wavelet_gradients(layer: Layer, x: Tensor, dy: Tensor) -> Tensor:
    rows, groups, inputs, outputs, _ = layer.sizes
    tile = tiling.for_wavelet_edges()
    tiles = groups * cdiv(outputs * inputs, tile["BLOCK_C"])
    shares = tiling.row_shares(rows, tiles)
    partials = x.new_empty((shares, 3, layer.weight.numel()), dtype=torch.float32)
    edges = (layer.weight, layer.scale, layer.shift)
    tiling.launch(
        wavelet.wavelet_edge_gradient,
        lambda _: (shares * tiles,),
        (x, dy, edges, partials, shares, layer.listing, layer.sizes),
        _constants(layer, WAVELET),
        [tile],
    )
    return partials.sum(0)


def backward(
    layer: Layer, x: Tensor, dy: Tensor, dx: Tensor | None, grads: Sequence[Tensor | None]
) -> None:
    """Fills the gradients of weight, scale, shift, base and bias that are not None."""
    inputs, terms = layer.sizes[2], layer.sizes[4]
    sums: list[Tensor | None] = [None] * 5
    if dx is not None:
        _input_gradient(layer, x, dy, dx)
    if layer.kind == WAVELET:
        if any(g is not None for g in grads[:3]):
            sums[:3] = _wavelet_gradients(layer, x, dy)
    elif grads[0] is not None:
        scaled = _dense_gradient(layer, x, dy, layer.kind, inputs, terms).view_as(layer.weight)
        sums[0] = scaled if layer.scale is None else scaled * layer.scale.unsqueeze(-1)
        sums[1] = None if grads[1] is None else (scaled * layer.weight).sum(-1)
    if grads[3] is not None:
        sums[3] = _dense_gradient(layer, x, dy, bases.SILU.value, inputs, 1)
    if grads[4] is not None:
        sums[4] = _dense_gradient(layer, x, dy, bases.ONE.value, 1, 1)
    for grad, total in zip(grads, sums, strict=True):
        if grad is not None and total is not None:
            grad.copy_(total.view_as(grad))
