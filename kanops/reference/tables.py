"""A frozen layer: each edge is a cubic on each of some even cells, kept as 16-bit integers."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

# These are kTableRun and kTableStrip in csrc/cpu/tables.h.
RUN = 8
STRIP = 32

# A tap's |value| + |handle| is at most this. The curve, and the kernel's sums, are bounded by it.
LARGEST_TAP = 32766


class Tables(NamedTuple):
    """The edges of G groups with I inputs and O outputs, less their offsets.

    A tap is a curve's value at the end of a cell, and its handle: its slope there times a third of
    the cell's width. Inside the cells, y[o] = bias[o] + scale[o] sum_i curve[o, i](x[i]).
    """

    taps: Tensor  # int16, as `tile` lays them out
    ranges: Tensor  # (G, 2, I): where the first cell starts, and the cells in a unit of x
    scales: Tensor  # (G, 2, O): the scale, and the bias with all offsets added
    offsets: Tensor  # (G, I, O)

    def cells(self) -> int:
        return self.taps.shape[4] - 1

    def points(self, places: Tensor) -> Tensor:
        """Returns the inputs, (P, G, I), that lie P given numbers of cells into the tables."""
        return self.ranges[:, 0] + places.view(-1, 1, 1).to(self.ranges) / self.ranges[:, 1]


def tile(taps: Tensor) -> Tensor:
    """(G, I, cells + 1, O, 2) -> (G, runs, strips, RUN, cells + 1, STRIP, 2), padded with zeros."""
    _, inputs, _, outputs, _ = taps.shape
    padded = functional.pad(taps, (0, 0, 0, -outputs % STRIP, 0, 0, 0, -inputs % RUN))
    return padded.unflatten(3, (-1, STRIP)).unflatten(1, (-1, RUN)).movedim(4, 2).contiguous()


def tap_weights(places: Tensor, cells: int) -> Tensor:
    """Hermite's cubics: (...) places from 0 to `cells` -> (..., cells + 1, 2) weights of taps."""
    signed = places.unsqueeze(-1) - torch.arange(cells + 1, device=places.device)
    distance = signed.abs().clamp(max=1)
    rest = (1 - distance) ** 2
    return torch.stack([rest * (1 + 2 * distance), 3 * rest * signed], -1)


def look_up(x: Tensor, tables: Tables) -> Tensor:
    """(rows, G, I) -> (rows, G, O), for x inside the tables."""
    _, inputs, outputs = tables.offsets.shape
    taps = tables.taps.movedim(2, 4).flatten(4, 5).flatten(1, 2)[:, :inputs, :, :outputs]
    places = (x - tables.ranges[:, 0]) * tables.ranges[:, 1]
    sums = torch.einsum("rginp,ginop->rgo", tap_weights(places, tables.cells()), taps.to(x.dtype))
    return sums * tables.scales[:, 0] + tables.scales[:, 1]
