"""A convolution's passes, a tile of the images at a time, so that nothing unfolded exists in full.

Tiles have their channels last, and one of two layers runs on them. *Gathering* is the layer on
each patch. *Spreading* is a layer from a pixel's channels to the outputs of every position in the
kernel, whose results are added at shifted places. It locates and expands each pixel only once, but
needs the knots to belong to the channel.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.checks import edge_shape
from kanops.backends.interface import Backend, Gradients
from kanops.edges import ByParameter, Edges, Kind

Index = tuple[slice, ...]
_CPU_TILE_VALUES, _GPU_TILE_VALUES = 1 << 20, 1 << 24


class Window(NamedTuple):
    size: list[int]
    stride: list[int]
    dilation: list[int]

    def places(self, space: tuple[int, ...]) -> list[int]:
        return [(n - d * (k - 1) - 1) // s + 1 for n, k, s, d in zip(space, *self, strict=True)]


class Tiled:
    """`edges` has groups, and its inputs are (channel, position)."""

    def __init__(self, x: Tensor, edges: Edges, window: Window) -> None:
        self.groups, self.outputs, inputs = edge_shape(edges)
        self.window, self.positions = window, math.prod(window.size)
        self.channels, self.places = inputs // self.positions, window.places(x.shape[2:])
        self.x, table = x.movedim(1, -1), edges.table
        self.spreads = (
            x.is_cpu  # comparing knots would make a GPU wait
            and edges.kind != Kind.WAVELET
            and max(window.stride) == 1
            and self.outputs < 6 * self.channels  # or adding the results costs more than it saves
        )
        if table is not None and edges.kind == Kind.SPLINE:
            table = table.unflatten(1, (-1, self.positions))
            self.spreads = self.spreads and bool((table == table[:, :, :1]).all())
            table = table[:, :, 0] if self.spreads else table.transpose(1, 2).flatten(1, 2)
            table = table.contiguous()
        by_edge = edges._replace(bias=None, table=None).converted(self._arranged)
        self.edges = by_edge._replace(table=table)

    def _arranged(self, t: Tensor) -> Tensor:
        t = t.unflatten(2, (-1, self.positions))
        t = t.movedim(3, 1).flatten(1, 2) if self.spreads else t.transpose(2, 3).flatten(2, 3)
        return t.contiguous()

    def restored(self, t: Tensor) -> Tensor:
        dim = 1 if self.spreads else 2
        return t.unflatten(dim, (self.positions, -1)).movedim(dim, 3).flatten(2, 3).contiguous()

    def tiles(self) -> Iterator[tuple[Index, Index, list[Index]]]:
        """Where a tile lies in x and in y, and what each position of the kernel sees of it."""
        width = self.groups * self.positions * (self.outputs if self.spreads else self.channels)
        most = _CPU_TILE_VALUES if self.x.is_cpu else _GPU_TILE_VALUES
        size, stride, dilation = (values[0] for values in self.window)
        halo, height = dilation * (size - 1), self.places[0]
        lines = max(most // (width * math.prod(self.places[1:])), 4 * halo * self.spreads, 1)
        step, images = math.ceil(height / math.ceil(height / lines)), max(1, lines // height)
        for first, top in itertools.product(range(0, len(self.x), images), range(0, height, step)):
            batch, count = slice(first, first + images), min(step, height - top)
            seen = [
                [slice(j * d, j * d + (n - 1) * s + 1, s) for j in range(k)]
                for n, k, s, d in zip([count, *self.places[1:]], *self.window, strict=True)
            ]
            source = slice(top * stride, (top + count - 1) * stride + halo + 1)
            views = [(slice(None), *view) for view in itertools.product(*seen)]
            yield (batch, source), (batch, slice(top, top + count)), views

    def by_group(self, t: Tensor) -> Tensor:
        return t.unflatten(-1, (self.groups, -1))

    def rows(self, source: Index, views: list[Index]) -> Tensor:
        """What the layer takes."""
        tile = self.by_group(self.x[source].contiguous())
        return tile if self.spreads else torch.cat([tile[view] for view in views], -1)


def forward(backend: Backend, x: Tensor, edges: Edges, window: Window, y: Tensor) -> None:
    tiled, y = Tiled(x, edges, window), y.movedim(1, -1)
    for source, target, views in tiled.tiles():
        total = passes.layer_forward(backend, tiled.rows(source, views), tiled.edges, None, y.dtype)
        if tiled.spreads:
            parts = [t[view] for t, view in zip(total.split(tiled.outputs, -1), views, strict=True)]
            total = parts[0].clone()
            for part in parts[1:]:
                total += part
        if edges.bias is not None:
            total += edges.bias
        y[target] = total.flatten(-2)


def backward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    window: Window,
    dy: Tensor,
    dx_wanted: bool,
    wanted: ByParameter[bool],
) -> tuple[Tensor | None, Gradients]:
    tiled, by_edge = Tiled(x, edges, window), wanted._replace(bias=False)
    dx, wide = (
        torch.zeros_like(x) if dx_wanted else None,
        torch.promote_types(x.dtype, torch.float32),
    )
    pairs = zip(tiled.edges[2:], by_edge, strict=False)
    sums = [
        torch.zeros_like(t, dtype=wide) if want and t is not None else None for t, want in pairs
    ]
    spread = None
    for source, target, views in tiled.tiles():
        rows, gradient = (
            tiled.rows(source, views),
            tiled.by_group(dy.movedim(1, -1)[target].contiguous()),
        )
        if tiled.spreads:
            shape = (*rows.shape[:-1], tiled.positions * tiled.outputs)
            if spread is None or spread.shape != shape:  # its zeros serve every tile of a shape
                spread = dy.new_zeros(shape)
            for part, view in zip(spread.split(tiled.outputs, -1), views, strict=True):
                part[view] = gradient
            gradient = spread
        by_rows, grads = passes.layer_backward(
            backend, rows, tiled.edges, gradient, dx_wanted, by_edge
        )
        for total, more in zip(sums, grads, strict=True):
            if total is not None and more is not None:
                total += more
        if dx is not None and by_rows is not None:
            to = tiled.by_group(dx.movedim(1, -1)[source])
            for part, view in zip(
                by_rows.split(tiled.channels, -1), [()] if tiled.spreads else views, strict=True
            ):
                to[view].add_(part)
    found = [t if t is None else tiled.restored(t).to(edges.weight.dtype) for t in sums]
    if wanted.bias and edges.bias is not None:
        found[-1] = (
            dy.sum([0, *range(2, dy.dim())], dtype=wide).view_as(edges.bias).to(edges.bias.dtype)
        )
    return dx, ByParameter._make(found)
