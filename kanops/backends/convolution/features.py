"""Expand each pixel once, and hand the features to the library's convolution: on a GPU, cuDNN."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.convolution.interface import Window
from kanops.backends.convolution.shared_knots import shares_features
from kanops.backends.convolution.tiled import Index, cut_images
from kanops.backends.eager.chunked import ChunkedBackend
from kanops.backends.interface import Backend, Call, Gradients
from kanops.backends.self_check import list_wanted
from kanops.edges import ByParameter, Edges, Sizes
from kanops.precision import accumulation_dtype
from kanops.torch_private import without_autocast

# The library multiplies every term. On a finer grid, the live splines of patches are less work.
_MOST_TERMS_PER_LIVE_TERM = 10


class FeatureMethod:
    """Its layer's inputs are the channels, and its outputs are (output, position).

    So that layer's packed weights are those of an ordinary convolution with its channels last.
    """

    def __init__(self, backend: Any, x: Tensor, edges: Edges, window: Window) -> None:
        self.backend = backend
        self.x = x
        self.edges = edges
        self.window = window
        self.positions = math.prod(window.size)
        zeros = [0] * len(window.size)
        groups = edges.weight.shape[0]
        # These are the arguments of torch's convolution, from the stride on.
        self.settings = (window.stride, zeros, window.dilation, False, zeros, groups)

    @staticmethod
    def suits(backend: Backend, x: Tensor, edges: Edges, window: Window) -> bool:
        terms = edges.weight.shape[-1]
        return (
            hasattr(backend, "run_expanding")
            and (x.is_cpu or x.dtype is not torch.float64)
            and x.shape[0] > 0
            and math.prod(window.size) > math.prod(window.stride)  # Otherwise no patches overlap.
            and terms <= _MOST_TERMS_PER_LIVE_TERM * edges.basis.live_terms(edges.variant, terms)
            and shares_features(edges, window)
        )

    def _build_call(self, dtype: torch.dtype) -> Call:
        """A call on no rows checks the layer. Each tile then puts in its pixels."""
        basis, variant, *parameters, _bias, table = self.edges
        groups, outputs, inputs, _ = self.edges.weight.shape
        channels = inputs // self.positions
        if self.x.shape[1] != groups * channels:
            raise ValueError(f"an input of {tuple(self.x.shape)} does not fit this convolution")
        moved: list[Any] = []
        for t in parameters:
            if t is not None:
                terms = t.shape[3:]
                t = t.reshape(groups, outputs, channels, self.positions, *terms).transpose(2, 3)
                t = t.contiguous().view(groups, -1, channels, *terms)
            moved.append(t)
        if table is not None and basis.has_knots:
            table = table[:, :: self.positions].contiguous()
        weight, scale, shift, base = moved
        layer = Edges(basis, variant, weight, scale, shift, base, None, table)
        return passes.build_call(self.x.new_empty(0, groups, channels), layer, dtype)

    def _restore_order(self, grads: Gradients) -> list[Tensor | None]:
        """Moves the positions back from the outputs' dimension to the inputs'."""
        restored = []
        for t in grads:
            if t is not None:
                groups, _, channels, *terms = t.shape
                t = t.view(groups, -1, self.positions, channels, *terms).transpose(2, 3)
                t = t.contiguous().flatten(2, 3)
            restored.append(t)
        return restored

    def _cut_tiles(
        self, expander: ChunkedBackend, weights: Tensor
    ) -> Iterator[tuple[Index, Index]]:
        """The features and their gradient are held at once, so each gets half of the workspace."""
        pixel_bytes = self.settings[-1] * weights.shape[1] * weights.element_size()
        line_bytes = pixel_bytes * math.prod(self.x.shape[3:]) * self.window.stride[0]
        return cut_images(self.x, self.window, expander.workspace_bytes // (2 * line_bytes))

    def _expand(self, expander: ChunkedBackend, call: Call, pixels: Tensor) -> tuple[Call, Tensor]:
        """Returns the call on these pixels, and their features as (batch, features, *space)."""
        _, groups, channels, outputs, terms = call.sizes
        rows = pixels.contiguous().view(-1, groups, channels)
        sizes = Sizes(rows.shape[0], groups, channels, outputs, terms)
        on_pixels = Call(sizes, call.edges, rows, (), call.dtype)
        workspace = expander.allocate_workspace(on_pixels)
        expander.contract_and_expand(on_pixels, workspace, dx=None, expand=True)
        return on_pixels, workspace.transpose(0, 1).reshape(*pixels.shape[:-1], -1).movedim(-1, 1)

    def _pack_weights(self, expander: ChunkedBackend, call: Call) -> Tensor:
        packed = expander.pack_weights(call)
        return packed.view(-1, *self.window.size, packed.shape[-1]).movedim(-1, 1)

    def forward(self, y: Tensor) -> None:
        call = self._build_call(y.dtype)
        with without_autocast():  # The features already have the dtype that their products need.
            self.backend.run_expanding(call, None, partial(self._forward, call, y))
        if self.edges.bias is not None:
            y.movedim(1, -1).add_(self.edges.bias.flatten())

    def _forward(self, call: Call, y: Tensor, expander: ChunkedBackend) -> None:
        weights = self._pack_weights(expander, call)
        for in_x, in_y in self._cut_tiles(expander, weights):
            _, features = self._expand(expander, call, self.x.movedim(1, -1)[in_x])
            result = torch.convolution(features, weights, None, *self.settings)
            y.movedim(1, -1)[in_y] = result.movedim(1, -1)
            del features, result  # Otherwise the next tile's would be allocated beside them.

    def backward(
        self, dy: Tensor, dx_wanted: bool, wanted: ByParameter[bool]
    ) -> tuple[Tensor | None, Gradients]:
        call = self._build_call(dy.dtype)
        grads = passes.allocate_gradients(call.edges, wanted, torch.empty_like)
        asked = list_wanted(self.x if dx_wanted else None, grads)
        if not (dx_wanted or any(wanted)):
            return None, grads
        with without_autocast():
            run = partial(self._backward, call, dy, dx_wanted, grads)
            dx = self.backend.run_expanding(call, asked, run)
        if not wanted.weight:
            grads = grads._replace(weight=None)
        return dx, ByParameter(*self._restore_order(grads))

    def _backward(
        self, call: Call, dy: Tensor, dx_wanted: bool, grads: Gradients, expander: ChunkedBackend
    ) -> Tensor | None:
        weights = self._pack_weights(expander, call)
        dx = torch.zeros_like(self.x) if dx_wanted else None
        sums = None
        if grads.weight is not None or grads.base is not None:
            shape = weights.movedim(1, -1).shape
            sums = weights.new_zeros(shape, dtype=accumulation_dtype(weights.dtype))
        for in_x, in_y in self._cut_tiles(expander, weights):
            pixels = self.x.movedim(1, -1)[in_x]
            on_pixels, features = self._expand(expander, call, pixels)
            gradient = dy.movedim(1, -1)[in_y].to(weights.dtype).contiguous().movedim(-1, 1)
            asked = [dx_wanted, sums is not None, False]
            by_features, by_weights, _ = torch.ops.aten.convolution_backward(
                gradient, features, weights, None, *self.settings, asked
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
