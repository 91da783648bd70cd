"""The differentiable convolution: an autograd function, and registered operators for tracers."""

import math
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import convolution as passes
from kanops.backends.checks import check_input
from kanops.backends.convolution import Window
from kanops.backends.interface import Backend
from kanops.edges import ByOperand, ByParameter, Edges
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
    """Runs the layer on each patch of (batch, channels, *space), which is padded."""
    edges = with_groups(edges)
    groups, _, inputs, *_ = edges.weight.shape
    positions = math.prod(window.size)
    if x.shape[1] * positions != groups * inputs or inputs % positions:
        raise ValueError(
            f"{x.shape[1]} channels in {groups} groups, with {positions} positions in the kernel, "
            f"need a weight with {x.shape[1] * positions / groups:g} inputs; it has {inputs}"
        )
    check_input(x, edges.weight, ())
    is_eager = modes.is_eager(x, edges.weight)
    needs_patches = not is_eager and (
        modes.needs_reference() or modes.needs_plain_operations(x) or modes.is_transformed_eagerly()
    )
    # The methods of convolution know knots, and no other table for each input.
    is_known = edges.basis.has_knots or not edges.basis.has_table_per_input
    if needs_patches or not is_known or backends.forced_name() == "reference":
        return _convolve_unfolded(x, edges, window, dtype)
    if dtype in HALF_DTYPES and not backends.takes_half(x):
        return convolve(x.float(), edges, window, torch.float32, channels_last).to(dtype)
    if x.dtype is torch.float32 and edges.weight.dtype is not torch.float32:
        edges = edges.map(Tensor.float)
    if is_eager and not x.is_meta:
        settings = (edges.basis, edges.variant, window, dtype, channels_last)
        return ConvolutionFunction.apply(settings, x, *edges.tensors())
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
    parameters = [None if t is None else t.unsqueeze(0) for t in edges.parameters()]
    table = edges.table
    if table is not None and edges.basis.has_table_per_input:
        table = table.unsqueeze(0)
    return Edges(edges.basis, edges.variant, *[*parameters, table])  # type: ignore[arg-type]


def _convolve_unfolded(x: Tensor, edges: Edges, window: Window, dtype: torch.dtype) -> Tensor:
    rows = patches(x, *window).unflatten(-1, (edges.shape()[0], -1))
    return dispatch(rows, {0: edges}, None, dtype).flatten(-2).movedim(-1, 1)


def _allocate_output(
    x: Tensor, edges: Edges, window: Window, dtype: torch.dtype, channels_last: bool
) -> Tensor:
    groups, outputs, *_ = edges.weight.shape
    shape = (x.shape[0], groups * outputs, *window.output_size(x.shape[2:]))
    memory_format = torch.contiguous_format
    if channels_last:
        memory_format = _CHANNELS_LAST_BY_DIMENSIONS.get(x.dim(), memory_format)
    return torch.empty(shape, dtype=dtype, device=x.device, memory_format=memory_format)


def _backward_differentiably(
    x: Tensor, edges: Edges, window: Window, dy: Tensor, asked: ByOperand[bool]
) -> ByOperand[Tensor | None]:
    def run(x: Tensor, edges: Edges) -> Tensor:
        return _convolve_unfolded(x, edges, window, dy.dtype)

    return reference.backward(x, {0: edges}, None, dy, asked, run)


class ConvolutionFunction(torch.autograd.Function):
    """Saves its inputs and nothing else: backward expands the pixels again."""

    @staticmethod
    def forward(ctx: Any, settings: tuple[Any, ...], x: Tensor, *tensors: Any) -> Tensor:
        basis, variant, window, dtype, channels_last = settings
        edges = Edges(basis, variant, *tensors)
        backend = _choose_backend(x, edges, dtype)
        ctx.settings = (backend, backends.forced_name(), basis, variant, window)
        ctx.save_for_backward(x, *tensors)
        y = _allocate_output(x, edges, window, dtype, channels_last)
        passes.forward(backend, x, edges, window, y)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        backend, backend_name, basis, variant, window = ctx.settings
        x, *tensors = ctx.saved_tensors
        edges = Edges(basis, variant, *tensors)
        _settings, dx_wanted, *needed, _table = ctx.needs_input_grad
        wanted = ByParameter(*needed)
        if modes.is_last_derivative(dy):
            dx, grads = passes.backward(backend, x, edges, window, dy, dx_wanted, wanted)
        else:
            asked = ByOperand(dx_wanted, False, [wanted])
            with backends.restore_choice(backend_name):
                dx, _, (grads,) = _backward_differentiably(x, edges, window, dy, asked)
        return None, dx, *grads, None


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


def _output_shape(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dtype: torch.dtype,
    channels_last: bool,
) -> Tensor:
    x, edges, window = _unpack_operands(tensors, present, layout, geometry)
    return _allocate_output(x, edges, window, dtype, channels_last)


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
    y = _allocate_output(x, edges, window, dtype, channels_last)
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
            by_operand = _backward_differentiably(*_unpack_operands(*operands), dy, asked)
            grads = flatten.ungroup(by_operand, for_tables=None)
    by_tensor = [g for g, given in zip(grads, ctx.present, strict=True) if given]
    return by_tensor, None, None, None, None, None


convolution_op.register_fake(_output_shape)
convolution_op.register_autograd(_backward, setup_context=_save)


def _forward_flops(*arguments: Any, out_val: object) -> int:
    x, edges, window = _unpack_operands(*arguments[:4])
    patch_count = x.shape[0] * math.prod(window.output_size(x.shape[2:]))
    return 2 * patch_count * math.prod(edges.shape()) * flops.products_per_edge(edges)


def _backward_flops(*arguments: Any, out_val: object) -> int:
    wanted = flatten.group_by_operand(arguments[-1])
    return _forward_flops(*arguments, out_val=None) * flops.backward_passes(wanted)
