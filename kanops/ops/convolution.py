"""The differentiable convolution, as registered operators: their overhead is nothing beside it."""

import math
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import convolution as passes
from kanops.backends.convolution import Window
from kanops.backends.interface import Backend
from kanops.edges import Edges
from kanops.ops import custom_ops, flatten, flops, modes
from kanops.ops.layer import dispatch
from kanops.precision import HALF_DTYPES
from kanops.reference import passes as reference
from kanops.reference.convolution import patches
from kanops.torch_private import teach_flop_counters

_CHANNELS_LAST_BY_DIMENSIONS = {4: torch.channels_last, 5: torch.channels_last_3d}


def convolve(
    x: Tensor, edges: Edges, window: Window, dtype: torch.dtype, channels_last: bool = False
) -> Tensor:
    """Runs the layer on each patch of (batch, channels, *space), which is padded and checked."""
    edges = with_groups(edges)
    if (
        modes.needs_reference()
        or modes.needs_plain_operations(x)
        or modes.is_transformed_eagerly()
        or backends.forced_name() == "reference"
    ):
        return _convolve_unfolded(x, edges, window, dtype)
    if dtype in HALF_DTYPES and not backends.takes_half(x):
        return convolve(x.float(), edges, window, torch.float32, channels_last).to(dtype)
    if x.dtype is torch.float32:
        edges = edges.map(Tensor.float)
    if not torch.compiler.is_compiling():
        own = torch.ops.kanops
        teach_flop_counters(
            {own.convolution: _forward_flops, own.convolution_backward: _backward_flops}
        )
    tensors, present, layout, _ = custom_ops.pack_operands(x, {0: edges}, None)
    geometry = [*window.size, *window.stride, *window.dilation]
    return convolution_op(tensors, present, layout, geometry, dtype, channels_last)


def with_groups(edges: Edges) -> Edges:
    if len(edges.shape()) == 3:
        return edges
    grouped = edges.map(lambda t: t.unsqueeze(0))
    return grouped if edges.basis.has_knots else grouped.replace(table=edges.table)


def _convolve_unfolded(x: Tensor, edges: Edges, window: Window, dtype: torch.dtype) -> Tensor:
    rows = patches(x, *window).unflatten(-1, (edges.shape()[0], -1))
    return dispatch(rows, {0: edges}, None, dtype).flatten(-2).movedim(-1, 1)


def _unpack_operands(
    tensors: list[Tensor], present: list[bool], layout: list[int], geometry: list[int]
) -> tuple[Tensor, Edges, Window]:
    x, experts, _ = custom_ops.unpack_operands(tensors, present, layout, [])
    dims = len(geometry) // 3
    return x, experts[0], Window(geometry[:dims], geometry[dims:-dims], geometry[-dims:])


def _choose_backend(x: Tensor, edges: Edges, dtype: torch.dtype) -> Backend:
    chosen = backends.choose_all(x, {0: edges}, dtype)
    # An exported program may meet a back end that it was not traced for.
    return backends.load("plain") if chosen is None else chosen[0]


def _allocate_output(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dtype: torch.dtype,
    channels_last: bool,
) -> Tensor:
    x, edges, window = _unpack_operands(tensors, present, layout, geometry)
    groups, outputs, _ = edges.shape()
    shape = (x.shape[0], groups * outputs, *window.output_size(x.shape[2:]))
    memory_format = torch.contiguous_format
    if channels_last:
        memory_format = _CHANNELS_LAST_BY_DIMENSIONS.get(x.dim(), memory_format)
    return torch.empty(shape, dtype=dtype, device=x.device, memory_format=memory_format)


@torch.library.custom_op("kanops::convolution", mutates_args=())
def convolution_op(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dtype: torch.dtype,
    channels_last: bool,
) -> Tensor:
    x, edges, window = _unpack_operands(tensors, present, layout, geometry)
    y = _allocate_output(tensors, present, layout, geometry, dtype, channels_last)
    passes.forward(_choose_backend(x, edges, dtype), x, edges, window, y)
    return y


@torch.library.custom_op("kanops::convolution_backward", mutates_args=())
def convolution_backward_op(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dy: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    x, edges, window = _unpack_operands(tensors, present, layout, geometry)
    asked = flatten.group_by_operand(wanted)
    backend = _choose_backend(x, edges, dy.dtype)
    dx, grads = passes.backward(backend, x, edges, window, dy, asked.x, asked.experts[0])
    return [g for g in (dx, *grads) if g is not None]


@convolution_backward_op.register_fake
def _gradient_shapes(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dy: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    x, *others = flatten.restore_absent(tensors, present)
    grads = [t.new_empty(t.shape) for t, want in zip(others, wanted[1:], strict=True) if want]
    return [torch.empty_like(x), *grads] if wanted[0] else grads


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    tensors, ctx.present, ctx.layout, ctx.geometry, *_ = inputs
    ctx.backend_name = backends.forced_name()
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, dy: Tensor) -> tuple[Any, ...]:
    operands = (list(ctx.saved_tensors), ctx.present, ctx.layout, ctx.geometry)
    asked = custom_ops.wanted_gradients(ctx, ctx.present)
    with backends.restore_choice(ctx.backend_name):
        if modes.is_last_derivative(dy):
            wanted = flatten.ungroup(asked, for_tables=False)
            grads = flatten.restore_absent(convolution_backward_op(*operands, dy, wanted), wanted)
        else:
            x, edges, window = _unpack_operands(*operands)

            def run(x: Tensor, edges: Edges) -> Tensor:
                return _convolve_unfolded(x, edges, window, dy.dtype)

            by_operand = reference.backward(x, {0: edges}, None, dy, asked, run)
            grads = flatten.ungroup(by_operand, for_tables=None)
    by_tensor = [g for g, given in zip(grads, ctx.present, strict=True) if given]
    return by_tensor, None, None, None, None, None


convolution_op.register_fake(_allocate_output)
convolution_op.register_autograd(_backward, setup_context=_save)


def _forward_flops(*arguments: Any, out_val: object) -> int:
    x, edges, window = _unpack_operands(*arguments[:4])
    patch_count = x.shape[0] * math.prod(window.output_size(x.shape[2:]))
    return 2 * patch_count * math.prod(edges.shape()) * flops.products_per_edge(edges)


def _backward_flops(*arguments: Any, out_val: object) -> int:
    wanted = flatten.group_by_operand(arguments[-1])
    return _forward_flops(*arguments, out_val=None) * flops.backward_passes(wanted)
