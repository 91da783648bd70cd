"""A convolution as a layer on one tile of the images at a time, so that memory stays bounded."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.convolution.interface import Window
from kanops.backends.interface import Backend, Gradients
from kanops.edges import ByParameter, Edges
from kanops.precision import accumulation_dtype

Index = tuple[slice, ...]

# The widest tensor of a tile has about so many values: a few MB of cache, or work to fill a GPU.
_CPU_TILE_VALUES = 1 << 20
_GPU_TILE_VALUES = 1 << 24


class Tile(NamedTuple):
    """Some images, or some lines of one. Indices are into tensors with their channels last."""

    in_x: Index
    in_y: Index
    views: list[Index]  # what each position of the kernel sees of the tile of x


def cut_images(x: Tensor, window: Window, lines: int) -> Iterator[tuple[Index, Index]]:
    """Yields where each tile lies in x and in y. A tile has about so many lines of y."""
    halo = window.dilation[0] * (window.size[0] - 1)
    stride = window.stride[0]
    height = (x.shape[2] - halo - 1) // stride + 1
    images = max(1, lines // height)
    lines = math.ceil(height / math.ceil(height / max(1, lines)))  # Tiles are nearly equal.
    for first, top in itertools.product(range(0, x.shape[0], images), range(0, height, lines)):
        batch = slice(first, first + images)
        count = min(lines, height - top)
        source = slice(top * stride, (top + count - 1) * stride + halo + 1)
        yield (batch, source), (batch, slice(top, top + count))


class TiledMethod:
    """Subclasses say which layer runs on a tile, and how its rows relate to the pixels."""

    def __init__(self, backend: Backend, x: Tensor, edges: Edges, window: Window) -> None:
        self.backend = backend
        self.x = x
        self.edges = edges
        self.window = window
        self.positions = window.positions()
        self.groups, self.outputs, inputs = edges.shape()
        self.channels = inputs // self.positions
        self.halo = window.spans()[0]  # Neighbouring tiles share these lines.

        table = self.layer_knots().contiguous() if edges.basis.has_knots else edges.table
        by_edge = edges._replace(bias=None, table=None)
        self.layer = by_edge.map(lambda t: self.to_layer(t).contiguous())._replace(table=table)

    def to_layer(self, parameter: Tensor) -> Tensor:
        """Rearranges (groups, outputs, channels * positions, ...) for the layer."""
        raise NotImplementedError

    def from_layer(self, gradient: Tensor) -> Tensor:
        """Undoes `to_layer`."""
        raise NotImplementedError

    def layer_knots(self) -> Tensor:
        raise NotImplementedError

    def lines_per_tile(self, values: int, line_length: int) -> int:
        """Returns a tile's height, if it may hold so many values for each position and group."""
        raise NotImplementedError

    def layer_input(self, pixels: Tensor, tile: Tile) -> Tensor:
        raise NotImplementedError

    def to_output(self, result: Tensor, tile: Tile) -> Tensor:
        """Turns the layer's result into the tile of y."""
        raise NotImplementedError

    def to_layer_gradient(self, dy: Tensor, rows: Tensor, tile: Tile) -> Tensor:
        """Is the transpose of `to_output`."""
        raise NotImplementedError

    def add_input_gradient(self, dx: Tensor, by_rows: Tensor, tile: Tile) -> None:
        """Is the transpose of `layer_input`."""
        raise NotImplementedError

    def _tiles(self) -> Iterator[Tile]:
        _, *others = self.window.output_size(self.x.shape[2:])
        values = _CPU_TILE_VALUES if self.x.is_cpu else _GPU_TILE_VALUES
        values //= self.groups * self.positions
        lines = self.lines_per_tile(values, math.prod(others))
        for in_x, in_y in cut_images(self.x, self.window, lines):
            yield Tile(in_x, in_y, self._views([in_y[1].stop - in_y[1].start, *others]))

    def _views(self, output_size: list[int]) -> list[Index]:
        by_dimension = []
        for length, size, stride, dilation in zip(output_size, *self.window, strict=True):
            starts = range(0, size * dilation, dilation)
            by_dimension.append([slice(s, s + (length - 1) * stride + 1, stride) for s in starts])
        return [(slice(None), *view) for view in itertools.product(*by_dimension)]

    def _by_group(self, t: Tensor) -> Tensor:
        return t.unflatten(-1, (self.groups, -1))

    def _rows(self, tile: Tile) -> Tensor:
        pixels = self.x.movedim(1, -1)[tile.in_x].contiguous()
        return self.layer_input(self._by_group(pixels), tile)

    def forward(self, y: Tensor) -> None:
        for tile in self._tiles():
            result = passes.layer_forward(self.backend, self._rows(tile), self.layer, None, y.dtype)
            output = self.to_output(result, tile)
            del result
            if self.edges.bias is not None:
                output += self.edges.bias
            y.movedim(1, -1)[tile.in_y] = output.flatten(-2)

    def backward(
        self, dy: Tensor, dx_wanted: bool, wanted: ByParameter[bool]
    ) -> tuple[Tensor | None, Gradients]:
        dx = torch.zeros_like(self.x) if dx_wanted else None
        dtype = accumulation_dtype(self.x.dtype)
        sums = [
            torch.zeros_like(t, dtype=dtype) if want and t is not None else None
            for t, want in zip(self.layer.parameters(), wanted, strict=True)
        ]
        for tile in self._tiles():
            rows = self._rows(tile)
            tile_dy = self._by_group(dy.movedim(1, -1)[tile.in_y].contiguous())
            gradient = self.to_layer_gradient(tile_dy, rows, tile)
            by_rows, grads = passes.layer_backward(
                self.backend, rows, self.layer, gradient, dx_wanted, wanted
            )
            for total, more in zip(sums, grads, strict=True):
                if total is not None and more is not None:
                    total += more
            if dx is not None and by_rows is not None:
                self.add_input_gradient(self._by_group(dx.movedim(1, -1)[tile.in_x]), by_rows, tile)
        return dx, ByParameter._make(
            None if t is None else self.from_layer(t).contiguous().to(self.edges.weight.dtype)
            for t in sums
        )
