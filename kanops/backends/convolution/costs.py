"""Whether Winograd's method or a tiled one is faster on the CPU, from counts of their work."""

import math
from typing import NamedTuple

from torch import Tensor

from kanops.backends.convolution.interface import Window
from kanops.edges import Edges

# These are the constants of csrc/cpu/images.h.
_TAPS = 3
_TILE_SIDE = 4
_PATCH_SIDE = 6
# A product of the sparse engine takes about this many times as long as a dense one.
_SPARSE_SLOWDOWN = 1.5
# The ratio of two estimates is off by about this much. A close call goes to the tiled method, which
# rounds less.
_MARGIN = 0.2


class Shape(NamedTuple):
    groups: int
    channels: int  # This and the outputs are those of one group.
    outputs: int
    features: int  # of a channel
    live_features: int  # These can be non-zero at one point.
    batch: int
    size: tuple[int, ...]  # of an output image
    lanes: int

    def positions(self) -> int:
        return _TAPS ** len(self.size)

    def weights(self) -> int:
        return self.groups * self.channels * self.positions() * self.outputs * self.features


class Work(NamedTuple):
    """How often a method does each kind of work."""

    products: float  # multiply-adds of vectors
    features: float  # vectors of features that are made and moved
    inputs: float  # pixels of one channel that are copied or located
    results: float  # vectors of results that are moved
    weights: float  # weights that are rearranged
    groups: float
    calls: float


# The nanoseconds of each kind of work, by method and by whether the pass is backward. They are fits
# to random shapes, on two threads of an AMD EPYC under AVX2: see scripts/fit_convolution_costs.py.
_COSTS = {
    #                     products  features  inputs    results   weights   groups    calls
    ("patches", False):  (0.0926,   4.92,     0,        7.64,     0.863,    1.59e4,   1.85e5),
    ("patches", True):   (0.25,     7.18,     0.551,    5.67,     1.88,     4.01e4,   3.27e5),
    ("pixels", False):   (0.0901,   1.92,     0.999,    9.67,     0.967,    1.22e3,   2.4e5),
    ("pixels", True):    (0.209,    4.26,     2.83,     8.18,     2.5,      3.87e3,   3.44e5),
    ("winograd", False): (0.104,    2.29,     0.193,    2.19,     2.03,     5.79e3,   4.28e4),
    ("winograd", True):  (0.246,    3.3,      1.1,      2.29,     2.31,     789,      6.69e4),
}  # fmt: skip


def describe(x: Tensor, edges: Edges, window: Window, vector_bytes: int) -> Shape:
    groups, outputs, inputs = edges.shape()
    terms = edges.weight.shape[-1]
    silu = 0 if edges.base is None else 1
    return Shape(
        groups=groups,
        channels=inputs // window.positions(),
        outputs=outputs,
        features=terms + silu,
        live_features=edges.basis.live_terms(edges.variant, terms) + silu,
        batch=len(x),
        size=tuple(window.output_size(x.shape[2:])),
        lanes=vector_bytes // x.element_size(),
    )


def count_work(method: str, s: Shape) -> Work:
    """`method` is "winograd", "pixels" or "patches"."""
    if method == "winograd":
        return _count_winograd_work(s)
    if method == "pixels":
        padded_pixels = s.batch * math.prod(side + _TAPS - 1 for side in s.size)
        return _count_layer_work(s, padded_pixels, s.channels, s.positions() * s.outputs)
    patches = s.batch * math.prod(s.size)
    return _count_layer_work(s, patches, s.positions() * s.channels, s.outputs)


def _count_winograd_work(s: Shape) -> Work:
    tiles = s.batch * math.prod(math.ceil(side / _TILE_SIDE) for side in s.size)
    points = s.groups * tiles * _PATCH_SIDE ** len(s.size)
    features = s.channels * s.features
    output_vectors = math.ceil(s.outputs / s.lanes)
    return Work(
        products=points * features * output_vectors,
        features=points * math.ceil(features / s.lanes),
        inputs=points * s.channels,
        results=points * output_vectors,
        weights=s.weights(),
        groups=s.groups,
        calls=1,
    )


def _count_layer_work(s: Shape, rows: int, inputs: int, outputs: int) -> Work:
    """A tiled method runs a layer of these sizes for each group."""
    values = rows * s.groups * inputs
    output_vectors = math.ceil(outputs / s.lanes)
    terms = min(s.features, _SPARSE_SLOWDOWN * s.live_features)
    return Work(
        products=values * terms * output_vectors,
        features=values * terms / s.lanes,
        inputs=values,
        results=rows * s.groups * output_vectors,
        weights=s.weights(),
        groups=s.groups,
        calls=1,
    )


def _estimate_nanoseconds(method: str, shape: Shape, is_backward: bool) -> float:
    pairs = zip(count_work(method, shape), _COSTS[method, is_backward], strict=True)
    return sum(count * cost for count, cost in pairs)


def is_winograd_cheapest(shape: Shape, by_pixels: bool, is_backward: bool) -> bool:
    """`by_pixels` says which of the tiled methods would run otherwise."""
    tiled = _estimate_nanoseconds("pixels" if by_pixels else "patches", shape, is_backward)
    return _estimate_nanoseconds("winograd", shape, is_backward) < (1 - _MARGIN) * tiled
