"""Launches the kernels of a layer. Nothing here waits for the device.

A kernel that adds to its output is launched last, so a pass that fails can be run again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import expansion, fused, packing, tiling, wavelet
from .plan import Launch, Plan

Gradients = Sequence[Tensor | None]  # These are of the weight, scale, shift, base and bias.


class Layer(NamedTuple):
    """One call, as the kernels take it. rows.py explains `row_list`."""

    plan: Plan
    x: Tensor
    multiplier: Tensor | None
    weight: Tensor
    scale: Tensor | None
    shift: Tensor | None
    base: Tensor | None
    bias: Tensor | None
    table: Tensor | None
    row_list: tuple[Tensor, Tensor, Tensor, int] | None
    expert: int


def is_any_wanted(grads: Gradients) -> bool:
    weight, scale, shift, base, bias = grads
    return not (weight is scale is shift is base is bias is None)


def _launch(kernel: Any, layer: Layer, launch: Launch, *tensors: Any) -> None:
    rows = (layer.row_list, layer.expert, layer.plan.rows, *layer.plan.sizes)
    arguments = (layer.x, layer.multiplier, *tensors, *rows)
    tiling.launch(kernel, launch.programs, arguments, launch.options)


def _sum_over_rows(kernel: Any, layer: Layer, size: int, *tensors: Any) -> Tensor:
    shares = layer.plan.shares
    partials = layer.x.new_empty((shares, size), dtype=torch.float32)
    _launch(kernel, layer, layer.plan.parameter_gradients, *tensors, partials, shares)
    return partials.sum(0) if shares > 1 else partials[0]


def pack_weights(layer: Layer, transposed: bool = False) -> Tensor:
    """Returns all parameters as one (groups, outputs, features) matrix, or its transpose."""
    plan = layer.plan
    groups, inputs, outputs, bases, features, _ = plan.sizes
    shape = (groups, outputs, features)
    if transposed:
        shape = (groups, features, outputs + -outputs % packing.OUTPUT_STEP.value)
    packed = layer.x.new_empty(shape, dtype=plan.product_dtype)
    tensors = (layer.weight, layer.scale, layer.base, layer.bias, packed)
    arguments = (*tensors, plan.edges, inputs, outputs, bases, features)
    options = tiling.ELEMENTS | {"TRANSPOSED": transposed}
    tiling.launch(packing.pack_weights, plan.edge_programs, arguments, options)
    return packed


def unpack_gradients(layer: Layer, sums: Tensor, grads: Gradients) -> None:
    """Splits the gradient of the packed matrix among the parameters."""
    plan = layer.plan
    _, inputs, _, bases, features, _ = plan.sizes
    weight, scale, _, base, bias = grads
    tensors = (sums, layer.weight, layer.scale, (weight, scale, base, bias))
    arguments = (*tensors, plan.edges, inputs, bases, features)
    options = tiling.ELEMENTS | {"BASE": plan.basis["BASE"]}
    tiling.launch(packing.split_gradient, plan.edge_programs, arguments, options)


def contract_and_expand(layer: Layer, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
    plan = layer.plan
    arguments = (layer.x, layer.multiplier, layer.table, workspace, dx, plan.rows, *plan.sizes)
    options = plan.basis | tiling.ELEMENTS | {"EXPAND": expand}
    tiling.launch(expansion.expand_rows, plan.element_programs, arguments, options)


def forward(layer: Layer, y: Tensor, kept: Tensor | None) -> None:
    if layer.plan.is_wavelet:
        kernel = wavelet.wavelet_forward
        parameters: tuple[Tensor | None, ...] = (layer.weight, layer.scale, layer.shift)
    else:
        kernel = fused.fused_forward
        parameters = (pack_weights(layer, transposed=True), layer.table)
    _launch(kernel, layer, layer.plan.forward, *parameters, layer.bias, y, kept)


def backward(layer: Layer, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
    plan = layer.plan
    if is_any_wanted(grads):
        if plan.is_wavelet:
            _write_wavelet_parameter_gradients(layer, dy, grads)
        else:
            _write_fused_parameter_gradients(layer, dy, grads)
    if dx is None:
        return
    if plan.is_wavelet:
        kernel = wavelet.wavelet_input_gradient
        parameters: tuple[Tensor | None, ...] = (layer.weight, layer.scale, layer.shift)
    else:
        kernel = fused.fused_input_gradient
        parameters = (pack_weights(layer), layer.table)
    _launch(kernel, layer, plan.input_gradient, dy, *parameters, dx)


def _write_fused_parameter_gradients(layer: Layer, dy: Tensor, grads: Gradients) -> None:
    sizes = layer.plan.sizes
    size = sizes.groups * sizes.outputs * sizes.features
    sums = _sum_over_rows(fused.fused_weight_gradient, layer, size, dy, layer.table)
    unpack_gradients(layer, sums, grads)


def _write_wavelet_parameter_gradients(layer: Layer, dy: Tensor, grads: Gradients) -> None:
    sums_per_edge = wavelet.SUMS_PER_EDGE.value
    size = sums_per_edge * layer.plan.edges
    tensors = (dy, layer.weight, layer.scale, layer.shift)
    sums = _sum_over_rows(wavelet.wavelet_edge_gradient, layer, size, *tensors)
    by_weight, by_scale, by_shift, by_bias = sums.view(sums_per_edge, *layer.weight.shape).unbind()
    totals = (by_weight, by_scale, by_shift, None, by_bias[..., 0])
    for grad, total in zip(grads, totals, strict=True):
        if grad is not None and total is not None:
            grad.copy_(total)
