"""The differentiable convolution, as registered operators: their overhead is nothing beside it."""

import math
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import convolution as passes
from kanops.backends.checks import edge_shape
from kanops.backends.convolution import Window
from kanops.backends.interface import Backend
from kanops.edges import Edges, Kind
from kanops.ops import flat, flops
from kanops.ops.layer import dispatch
from kanops.ops.modes import is_last_derivative, is_transformed, needs_reference
from kanops.reference import passes as reference
from kanops.reference.convolution import patches
from kanops.reference.layer import widen
from kanops.torch_private import teach_flop_counters


def _unpack(
    tensors: list[Tensor], present: list[bool], layout: list[int], geometry: list[int]
) -> tuple[Tensor, Edges, Window]:
    x, experts, _ = flat.unflatten(flat.spread(tensors, present), layout, [])
    dims = len(geometry) // 3
    return x, experts[0], Window(geometry[:dims], geometry[dims:-dims], geometry[-dims:])


def _backend(x: Tensor, edges: Edges, dtype: torch.dtype) -> Backend:
    """An exported program may meet a back end that it was not traced for."""
    return (backends.choose_all(x, {0: edges}, dtype) or [backends.load("plain")])[0]


def _output(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dtype: torch.dtype,
    channels_last: bool,
) -> Tensor:
    x, edges, window = _unpack(tensors, present, layout, geometry)
    channels, places = math.prod(edge_shape(edges)[:2]), window.places(x.shape[2:])
    formats = {4: torch.channels_last, 5: torch.channels_last_3d} if channels_last else {}
    memory = formats.get(x.dim(), torch.contiguous_format)
    shape = (x.shape[0], channels, *places)
    return torch.empty(shape, dtype=dtype, device=x.device, memory_format=memory)


@torch.library.custom_op("kanops::convolution", mutates_args=())
def _forward(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dtype: torch.dtype,
    channels_last: bool,
) -> Tensor:
    x, edges, window = _unpack(tensors, present, layout, geometry)
    y = _output(tensors, present, layout, geometry, dtype, channels_last)
    passes.forward(_backend(x, edges, dtype), x, edges, window, y)
    return y


@torch.library.custom_op("kanops::convolution_backward", mutates_args=())
def _gradients(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    geometry: list[int],
    dy: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    x, edges, window = _unpack(tensors, present, layout, geometry)
    asked, backend = flat.by_operand(wanted), _backend(x, edges, dy.dtype)
    dx, grads = passes.backward(backend, x, edges, window, dy, asked.x, asked.experts[0])
    return [g for g in (dx, *grads) if g is not None]


@_gradients.register_fake
def _gradient_shapes(tensors: list[Tensor], present: list[bool], *rest: Any) -> list[Tensor]:
    x, *others = flat.spread(tensors, present)
    shapes = [t.new_empty(t.shape) for t, want in zip(others, rest[-1][1:], strict=True) if want]
    return [torch.empty_like(x)] * rest[-1][0] + shapes


def _on_patches(x: Tensor, edges: Edges, window: Window, dtype: torch.dtype) -> Tensor:
    rows = patches(x, *window).unflatten(-1, (edge_shape(edges)[0], -1))
    return dispatch(rows, {0: edges}, None, dtype).flatten(-2).movedim(-1, 1)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.settings, ctx.backend = inputs[1:4], backends.forced()
    ctx.save_for_backward(*inputs[0])


def _backward(ctx: Any, dy: Tensor) -> tuple[Any, ...]:
    tensors, present = list(ctx.saved_tensors), ctx.settings[0]
    asked = flat.by_operand([bool(n) for n in flat.spread(ctx.needs_input_grad[0], present)])
    with backends.restored(ctx.backend):
        if is_last_derivative(dy):
            wanted = flat.in_order(asked, False)
            grads = flat.spread(_gradients(tensors, *ctx.settings, dy, wanted), wanted)
        else:
            x, edges, window = _unpack(tensors, *ctx.settings)

            def run(x: Tensor, edges: Edges) -> Tensor:
                return _on_patches(x, edges, window, dy.dtype)

            grads = flat.in_order(reference.backward(x, {0: edges}, None, dy, asked, run), None)
    return [g for g, given in zip(grads, present, strict=True) if given], *[None] * 5


_forward.register_fake(_output)
_forward.register_autograd(_backward, setup_context=_save)


def _forward_flops(*arguments: Any, out_val: object) -> int:
    x, edges, window = _unpack(*arguments[:4])
    places = x.shape[0] * math.prod(window.places(x.shape[2:]))
    return 2 * places * math.prod(edge_shape(edges)) * flops.products_per_edge(edges)


def _backward_flops(*arguments: Any, out_val: object) -> int:
    return _forward_flops(*arguments, out_val=None) * (arguments[-1][0] + any(arguments[-1][1:]))


def with_groups(edges: Edges) -> Edges:
    if len(edge_shape(edges)) == 3:
        return edges
    grouped = edges.converted(lambda t: t.unsqueeze(0))
    return grouped if edges.kind == Kind.SPLINE else grouped.replaced(table=edges.table)


def convolve(
    x: Tensor, edges: Edges, window: Window, dtype: torch.dtype, channels_last: bool = False
) -> Tensor:
    """The layer on each patch of (batch, channels, *space), which has been padded and checked."""
    edges, compiling = with_groups(edges), torch.compiler.is_compiling()
    plainly = backends.has_no_kernels(x) if compiling else is_transformed()
    if plainly or needs_reference() or backends.forced() == "reference":
        return _on_patches(x, edges, window, dtype)
    if dtype.itemsize == 2 and not backends.takes_half(x):
        return convolve(x.float(), widen(edges), window, torch.float32, channels_last).to(dtype)
    if not compiling:
        own = torch.ops.kanops
        teach_flop_counters(
            {own.convolution: _forward_flops, own.convolution_backward: _backward_flops}
        )
    tensors, layout, _ = flat.flatten(
        x, {0: widen(edges) if x.dtype is torch.float32 else edges}, None
    )
    given, present = [t for t in tensors if t is not None], [t is not None for t in tensors]
    return _forward(
        given, present, layout, [n for part in window for n in part], dtype, channels_last
    )
