"""Expand each pixel once, and hand the features to the library's convolution: on a GPU, cuDNN."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.convolution.interface import Window, knots_by_channel
from kanops.backends.convolution.shared_knots import shares_features
from kanops.backends.convolution.tiled import Index, cut_images
from kanops.backends.eager.chunked import ChunkedBackend
from kanops.backends.interface import Backend, Call, Gradients
from kanops.edges import ByParameter, Edges, Sizes
from kanops.precision import accumulation_dtype, autocast_dtype

# The library multiplies every term. On a finer grid, the live splines of patches are less work.
_MOST_TERMS_PER_LIVE_TERM = 10


class FeatureMethod:
    """Its layer's inputs are the channels, and its outputs are (output, position).

    So that layer's packed weights are those of an ordinary convolution with its channels last.
    """

    def __init__(self, backend: Any, x: Tensor, edges: Edges, window: Window) -> None:
        self.backend = backend
        self.x = x
        self.bias = edges.bias
        self.window = window
        self.positions = window.positions()
        table = edges.table
        if edges.basis.has_knots:
            table = knots_by_channel(edges, window)[:, :, 0]
        weight, scale, base = map(self._to_layer, (edges.weight, edges.scale, edges.base))
        assert weight is not None
        self.layer = Edges(edges.basis, edges.variant, weight, scale, None, base, None, table)

    @staticmethod
    def suits(backend: Backend, x: Tensor, edges: Edges, window: Window) -> bool:
        terms = edges.weight.shape[-1]
        return (
            hasattr(backend, "run_expanding")
            and (x.is_cpu or x.dtype is not torch.float64)
            and len(x) > 0
            and window.positions() > math.prod(window.stride)  # Otherwise no patches overlap.
            and terms <= _MOST_TERMS_PER_LIVE_TERM * edges.basis.live_terms(edges.variant, terms)
            and shares_features(edges, window)
        )

    def _to_layer(self, parameter: Tensor | None) -> Tensor | None:
        """Moves the positions from the inputs' dimension to the outputs'."""
        if parameter is None:
            return None
        groups, outputs, _, *terms = parameter.shape
        by_position = parameter.reshape(groups, outputs, -1, self.positions, *terms).transpose(2, 3)
        return by_position.reshape(groups, outputs * self.positions, -1, *terms)

    def _from_layer(self, gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        groups, _, channels, *terms = gradient.shape
        by_channel = gradient.view(groups, -1, self.positions, channels, *terms).transpose(2, 3)
        return by_channel.contiguous().flatten(2, 3)

    def _build_call(self, dtype: torch.dtype) -> Call:
        """A call on no rows checks the layer. Each tile then puts in its pixels."""
        groups, _, channels, _ = self.layer.weight.shape
        if self.x.shape[1] != groups * channels:
            raise ValueError(f"an input of {tuple(self.x.shape)} does not fit this convolution")
        return passes.build_call(self.x.new_empty(0, groups, channels), self.layer, dtype)

    def _list_tiles(self, expander: ChunkedBackend, call: Call) -> Iterator[tuple[Index, Index]]:
        """The features and their gradient are held at once, so each gets half of the workspace."""
        pixel_bytes = call.sizes.groups * call.feature_count() * call.product_dtype().itemsize
        line_bytes = pixel_bytes * math.prod(self.x.shape[3:]) * self.window.stride[0]
        return cut_images(self.x, self.window, expander.workspace_bytes // (2 * line_bytes))

    def _expand(self, expander: ChunkedBackend, call: Call, pixels: Tensor) -> tuple[Call, Tensor]:
        """Returns the call on these pixels, and their features as (batch, features, *space)."""
        _, groups, channels, outputs, terms = call.sizes
        rows = pixels.contiguous().view(-1, groups, channels)
        sizes = Sizes(len(rows), groups, channels, outputs, terms)
        on_pixels = Call(sizes, call.edges, rows, (), call.dtype)
        workspace = expander.allocate_workspace(on_pixels)
        expander.contract_and_expand(on_pixels, workspace, dx=None, expand=True)
        return on_pixels, workspace.transpose(0, 1).reshape(*pixels.shape[:-1], -1).movedim(-1, 1)

    def _pack_weights(self, expander: ChunkedBackend, call: Call) -> Tensor:
        packed = expander.pack_weights(call)
        return packed.view(-1, *self.window.size, packed.shape[-1]).movedim(-1, 1)

    def _list_settings(self, call: Call) -> tuple[Any, ...]:
        """Returns the arguments of torch's convolution, from the stride to the groups."""
        zeros = [0] * len(self.window.size)
        return (self.window.stride, zeros, self.window.dilation, False, zeros, call.sizes.groups)

    def forward(self, y: Tensor) -> None:
        call = self._build_call(y.dtype)
        with _without_autocast(y):
            self.backend.run_expanding(call, None, partial(self._forward, call, y))
        if self.bias is not None:
            y.movedim(1, -1).add_(self.bias.flatten())

    def _forward(self, call: Call, y: Tensor, expander: ChunkedBackend) -> None:
        weights = self._pack_weights(expander, call)
        settings = self._list_settings(call)
        for in_x, in_y in self._list_tiles(expander, call):
            _, features = self._expand(expander, call, self.x.movedim(1, -1)[in_x])
            result = torch.convolution(features, weights, None, *settings)
            y.movedim(1, -1)[in_y] = result.movedim(1, -1)
            del features, result  # Otherwise the next tile's would be allocated beside them.

    def backward(
        self, dy: Tensor, dx_wanted: bool, wanted: ByParameter[bool]
    ) -> tuple[Tensor | None, Gradients]:
        call = self._build_call(dy.dtype)
        grads = passes.allocate_gradients(call.edges, wanted, torch.empty_like)
        asked = (dx_wanted, *[grad is not None for grad in grads])
        if not any(asked):
            return None, grads
        with _without_autocast(dy):
            run = partial(self._backward, call, dy, dx_wanted, grads)
            dx = self.backend.run_expanding(call, asked, run)
        if not wanted.weight:
            grads = grads._replace(weight=None)
        return dx, ByParameter(*map(self._from_layer, grads))

    def _backward(
        self, call: Call, dy: Tensor, dx_wanted: bool, grads: Gradients, expander: ChunkedBackend
    ) -> Tensor | None:
        weights = self._pack_weights(expander, call)
        settings = self._list_settings(call)
        dx = torch.zeros_like(self.x) if dx_wanted else None
        sums = None
        if grads.weight is not None or grads.base is not None:
            shape = weights.movedim(1, -1).shape
            sums = weights.new_zeros(shape, dtype=accumulation_dtype(weights.dtype))
        for in_x, in_y in self._list_tiles(expander, call):
            pixels = self.x.movedim(1, -1)[in_x]
            on_pixels, features = self._expand(expander, call, pixels)
            gradient = dy.movedim(1, -1)[in_y].to(weights.dtype).contiguous().movedim(-1, 1)
            by_features, by_weights, _ = torch.ops.aten.convolution_backward(
                gradient, features, weights, None, *settings, [dx_wanted, sums is not None, False]
            )
            del features
            if sums is not None:
                sums += by_weights.movedim(1, -1)
            if dx is not None:
                by_pixels = _contract(expander, on_pixels, by_features)
                dx.movedim(1, -1)[in_x].add_(by_pixels.view(pixels.shape))
            del by_features
        if sums is not None:
            expander.unpack_gradients(call, sums.view(*call.edges.weight.shape[:2], -1), grads)
        return dx


def _contract(expander: ChunkedBackend, call: Call, by_features: Tensor) -> Tensor:
    rows, groups, *_ = call.sizes
    workspace = by_features.movedim(1, -1).reshape(rows, groups, -1).contiguous().transpose(0, 1)
    dx = torch.empty_like(call.x)
    expander.contract_and_expand(call, workspace, dx, expand=False)
    return dx


def _without_autocast(t: Tensor) -> AbstractContextManager[object]:
    """The features already have the dtype that their products need."""
    if autocast_dtype(t) is None:
        return nullcontext()
    return torch.autocast(t.device.type, enabled=False)
