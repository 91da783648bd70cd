"""Samples a layer's edges into tables."""

import math

import torch
from torch import Tensor

from kanops.edges import Edges
from kanops.reference.layer import edge_values
from kanops.reference.tables import LARGEST_TAP, STRIP, Tables, tap_weights, tile

# The share of inputs that may lie beyond each end of the tables. Each costs as much as a few
# hundred that lie inside.
_TAIL_SHARE = 3e-5
# Each end moves out by at least this share of the range, or of the value if it is a constant.
_LEAST_MARGIN = 0.01

_SAMPLES_PER_CELL = 4  # Each cell has two taps to fit.
_BLOCK_VALUES = 1 << 22  # So many values of edges are held at a time: 16 MB in float32.


def estimate_ranges(x: Tensor) -> Tensor:
    """Returns (2, ...) ends between which nearly all inputs like the (rows, ...) x will lie.

    Each tail is taken to be exponential beyond the few most extreme samples. So the ends lie
    close to bounded samples, and further out from long tails or from few rows.
    """
    rows = len(x)
    extreme = min(math.isqrt(rows), rows - 1)
    decays = math.log(max(extreme / (rows * _TAIL_SHARE), 1))
    ends = []
    for sign in (-1, 1):
        furthest = (sign * x).topk(extreme + 1, dim=0).values
        threshold = furthest[-1]
        mean_excess = (furthest - threshold).sum(0) / max(extreme, 1)
        ends.append(sign * (threshold + decays * mean_excess))
    low, high = ends
    span = torch.where(high > low, high - low, high.abs())
    margin = _LEAST_MARGIN * torch.where(span > 0, span, 1)
    return torch.stack([low - margin, high + margin])


def select_outputs(edges: Edges, outputs: slice) -> Edges:
    """Returns the layer of only these outputs."""
    index = (slice(None), outputs) if len(edges.shape()) == 3 else (outputs,)
    return edges.replace(table=None).map(lambda t: t[index]).replace(table=edges.table)


def tabulate(edges: Edges, ends: Tensor, cells: int) -> Tables:
    """Fits each edge by least squares, on `cells` cells between the (2, [groups,] inputs) ends."""
    *_, outputs, inputs = edges.shape()
    low, high = ends.view(2, -1, inputs)
    ranges = torch.stack([low, cells / (high - low)], 1)

    count = _SAMPLES_PER_CELL * cells
    places = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / _SAMPLES_PER_CELL
    fit = torch.linalg.pinv(tap_weights(places, cells).flatten(1)).to(ends)
    points = ranges[:, 0] + places.to(ends).view(-1, 1, 1) / ranges[:, 1]
    points = points.view(count, *ends.shape[1:])

    step = STRIP * max(1, _BLOCK_VALUES // (STRIP * points.numel()))
    taps, scales, offsets = [], [], []
    for first in range(0, outputs, step):
        values = _evaluate(points, select_outputs(edges, slice(first, first + step)))
        values = values.reshape(count, len(ranges), -1, inputs)
        offset = (values.amax(0) + values.amin(0)) / 2
        fitted = torch.tensordot(fit, values - offset, 1).unflatten(0, (-1, 2))
        largest = fitted.abs().sum(1).amax((0, 3))
        scale = torch.where(largest > 0, largest / LARGEST_TAP, 1)
        whole = (fitted / scale.unsqueeze(-1)).round().to(torch.int16)
        taps.append(tile(whole.permute(2, 4, 0, 3, 1)))
        scales.append(torch.where(largest.isfinite(), scale, torch.nan))
        offsets.append(offset.mT)

    all_offsets = torch.cat(offsets, 2)
    bias = all_offsets.sum(1)
    if edges.bias is not None:
        bias = bias + edges.bias
    all_scales = torch.stack([torch.cat(scales, 1), bias], 1)
    return Tables(torch.cat(taps, 2), ranges, all_scales, all_offsets)


def _evaluate(points: Tensor, edges: Edges) -> Tensor:
    """Takes the points a few at a time, since a fine spline expands each to many values."""
    terms = edges.weight.shape[-1] if edges.basis.has_features else 1
    step = max(1, _BLOCK_VALUES // (points[0].numel() * terms))
    return torch.cat([edge_values(block, edges) for block in points.split(step)])
