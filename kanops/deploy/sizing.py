"""Whether tables would speed up one layer, and how many cells they need."""

import math

import torch
from torch import Tensor

from kanops.backends import load
from kanops.backends.cpu import CpuBackend
from kanops.backends.cpu.tables import TableKernel
from kanops.deploy.tabulation import estimate_ranges, select_outputs, tabulate
from kanops.edges import Edges
from kanops.ops.layer import layer
from kanops.reference.tables import RUN, STRIP, Tables

_CELLS = (2, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
_MOST_TABLE_BYTES = 1 << 28  # for one layer
_TAP_BYTES = 4

# Times for one row of a large batch, in multiply-adds of a matrix product, on a Zen 3 with AVX2.
_LOOKUP_COST = 3.2  # for each edge, padding included
_PLACING_COST = 15  # for each input
_EXPANSION_COST = 45  # for each input, and then for each of its live terms:
_TERM_COST = 10

_LEAST_GAIN = 1.1
# Tables that outgrow the cache lose about half of their gain on a few dozen rows.
_CACHE_BYTES = 1 << 24
_LEAST_GAIN_BEYOND_CACHE = 2

_TRIAL_ROWS = 256  # So many rows of one strip of outputs fix a layer's error to a few percent.


def _round_up(count: int, step: int) -> int:
    return step * math.ceil(count / step)


def estimate_gain(edges: Edges) -> float:
    """Returns the speed-up from tables on many rows. On one row it is mostly higher."""
    *_, outputs, inputs = edges.shape()
    basis = edges.basis
    terms = edges.weight.shape[-1] if basis.has_features else 1
    per_input = outputs * (basis.cpu_edge_cost(edges.variant, terms) + (edges.base is not None))
    if basis.has_features:
        per_input += _EXPANSION_COST + _TERM_COST * basis.live_terms(edges.variant, terms)
    looked_up = _PLACING_COST + _LOOKUP_COST * _round_up(outputs, STRIP)
    return inputs * per_input / (_round_up(inputs, RUN) * looked_up)


def would_gain(edges: Edges, cells: int = 1) -> bool:
    if count_table_bytes(edges, cells) > _CACHE_BYTES:
        return estimate_gain(edges) >= _LEAST_GAIN_BEYOND_CACHE
    return estimate_gain(edges) >= _LEAST_GAIN


def count_table_bytes(edges: Edges, cells: int) -> int:
    *groups, outputs, inputs = edges.shape()
    padded = math.prod(groups) * _round_up(outputs, STRIP) * _round_up(inputs, RUN)
    return padded * (cells + 1) * _TAP_BYTES


class CellSearch:
    """Goes through ever finer tables for one layer, and tries each on a few of its outputs.

    They are tried on the layer's samples, and on points that are spread evenly over the tables. So
    a cell that no sample reached is as accurate as the others.
    """

    def __init__(self, edges: Edges, samples: Tensor) -> None:
        self.edges = edges
        self.cells = 0
        self.error = math.inf
        self._ends = estimate_ranges(samples)
        step = math.ceil(edges.shape()[-2] / STRIP)
        self._few_edges = select_outputs(edges, slice(None, None, step)).map(Tensor.contiguous)
        generator = torch.Generator().manual_seed(0)
        shares = torch.rand(_TRIAL_ROWS, *samples.shape[1:], generator=generator, device="cpu")
        spread = torch.lerp(self._ends[0], self._ends[1], shares.to(samples))
        some = samples[:: math.ceil(len(samples) / _TRIAL_ROWS)]
        self._trials = [(x, layer(x, self._few_edges)) for x in (some, spread)]

    def refine(self, error: float) -> bool:
        """Moves on to the fewest cells with a smaller error. Returns False if there are none."""
        for cells in _CELLS:
            if cells <= self.cells or count_table_bytes(self.edges, cells) > _MOST_TABLE_BYTES:
                continue
            found = self._measure_error(cells)
            if found < error:
                self.cells = cells
                self.error = found
                return True
        return False

    def build_tables(self) -> Tables:
        return tabulate(self.edges, self._ends, self.cells)

    def _measure_error(self, cells: int) -> float:
        """Returns the RMS error over the spread of the outputs, to which a bias adds nothing."""
        backend = load("cpu")
        assert isinstance(backend, CpuBackend)
        tables = tabulate(self._few_edges, self._ends, cells)
        kernel = TableKernel(backend, tables, tuple(self._ends.shape[1:]), lambda: self._few_edges)
        errors = []
        for x, exact in self._trials:
            difference = kernel.run(x) - exact
            errors.append(divide_norms(difference, exact - exact.mean(0)))
        return max(errors)


def divide_norms(difference: Tensor, reference: Tensor) -> float:
    """Returns 0 for no difference, and infinity where the quotient is undefined."""
    above, below = (float(t.cpu().double().norm()) for t in (difference, reference))
    if above == 0:
        return 0.0
    if below == 0 or not math.isfinite(above + below):
        return math.inf
    return above / below
