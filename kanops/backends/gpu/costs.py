"""Estimates a training step on a GPU for each back end. No constant here has been measured."""

import math
from typing import NamedTuple

import torch

from kanops.backends.interface import Call
from kanops.precision import matmul_precision

GPU_BACKENDS = ("gemm", "triton", "cuda")

_CLOCK_HERTZ = 1.5e9  # Data sheets give 1.3 to 2.5 GHz.
_SERVER_VERSIONS = ((7, 0), (8, 0), (9, 0), (10, 0))  # They have full tensor cores and float64.
_BYTES_PER_SECOND_PER_PROCESSOR = 1e10  # This stands in where torch does not give the bandwidth.
_WARPS_TO_FILL_A_PROCESSOR = 8

_PASSES = 3  # A step has the forward pass, dx and the weights' gradient.

# These are the shares of the peak rate that each kind of product is taken to reach.
_LIBRARY_EFFICIENCY = 0.8
_FUSED_EFFICIENCY = 0.3  # Its tiles are one warp's.
_SPARSE_EFFICIENCY = 0.3  # Four bytes of L1 or shared memory go with each FMA.

# A small step takes as long as the host needs to launch its kernels.
_PYTHON_LAUNCH_SECONDS = 15e-6
_NATIVE_LAUNCH_SECONDS = 5e-6
_GEMM_LAUNCHES = 8
_MASKING_LAUNCHES = 14  # Under gemm, an expert's rows are masked by so many more.
_FUSED_LAUNCHES = 7
_SPARSE_LAUNCHES = 7


class Card(NamedTuple):
    name: str
    processors: int
    fmas_per_second: dict[str, float]  # by the precision of the products
    bytes_per_second: float


def describe_card(name: str, processors: int, version: tuple[int, int], bandwidth: float) -> Card:
    """Works out the peak rates from the lanes that one processor of this compute capability has."""
    is_server = version in _SERVER_VERSIONS
    single = 64 if version <= (8, 0) else 128
    if version < (7, 0):  # There are no tensor cores yet.
        half = single
    elif is_server:  # Each generation has doubled them.
        half = 512 * 2 ** (version[0] - 7)
    else:
        half = 512
    lanes = {
        "float64": single / 2 if is_server else 2,
        "float32": single,
        "tf32": half / 2 if version >= (8, 0) else single,
        "bfloat16": half if version >= (8, 0) else single,
        "float16": half,
    }
    rates = {precision: count * processors * _CLOCK_HERTZ for precision, count in lanes.items()}
    return Card(name, processors, rates, bandwidth)


def query_card(device: torch.device) -> Card:
    found = torch.cuda.get_device_properties(device)
    processors = found.multi_processor_count
    # Older releases of torch give neither of these. Memory makes two transfers a cycle.
    hertz = 1000 * getattr(found, "memory_clock_rate", 0)
    bus_bytes = getattr(found, "memory_bus_width", 0) / 8
    bandwidth = 2 * hertz * bus_bytes or processors * _BYTES_PER_SECOND_PER_PROCESSOR
    return describe_card(found.name, processors, (found.major, found.minor), bandwidth)


def _round_up(count: float, step: int) -> float:
    return math.ceil(count / step) * step


class _Step:
    """One call on one card. The sizes that are rounded up to are those of the kernels' tiles."""

    def __init__(self, call: Call, card: Card) -> None:
        self.call = call
        self.card = card
        self.basis = call.edges.basis
        self.terms = call.sizes.bases if call.edges.base is None else call.sizes.bases + 1
        self.served_rows = float(call.sizes.rows)
        if call.rows is not None:
            routing = call.rows.routing
            self.served_rows *= routing.gates.shape[1] / (len(routing.bounds) - 1)
        dtype = call.product_dtype()
        self.product_rate = card.fmas_per_second[matmul_precision(dtype)]
        self.scalar_rate = card.fmas_per_second["float64" if dtype is torch.float64 else "float32"]
        self.output_tiles = math.ceil(call.sizes.outputs / 32)

    def gemm_seconds(self) -> float:
        rows, groups, inputs, outputs, _ = self.call.sizes
        values = rows * groups * self.call.feature_count()
        products = _PASSES * values * _round_up(outputs, 64)
        # Each pass writes the workspace and reads it. Two of the three expand x.
        traffic = 2 * _PASSES * values * self.call.product_dtype().itemsize
        expansion = self.basis.setup_cost + self.terms * self.basis.term_cost
        device = (
            products / (_LIBRARY_EFFICIENCY * self.product_rate)
            + traffic / self.card.bytes_per_second
            + 2 * rows * groups * inputs * expansion / self.scalar_rate
        )
        launches = _GEMM_LAUNCHES
        if self.call.rows is not None:
            launches += _MASKING_LAUNCHES
        return max(device, launches * _PYTHON_LAUNCH_SECONDS)

    def triton_seconds(self) -> float:
        _, groups, inputs, outputs, bases = self.call.sizes
        tiles = self.output_tiles
        points = _round_up(self.served_rows, 16) * groups * _round_up(inputs, 16)
        products = _PASSES * points * self.terms * _round_up(outputs, 16)
        # Each tile of outputs expands again, and so does each run of four bases in the weights'
        # gradient.
        setups = 1 + tiles * (1 + bases / 4)
        expansion = self.basis.setup_cost * setups
        expansion += _PASSES * tiles * self.terms * self.basis.term_cost
        device = products / (_FUSED_EFFICIENCY * self.product_rate)
        device += points * expansion / self.scalar_rate
        warps = self.served_rows / 16 * groups * tiles
        occupancy = min(1.0, warps / (_WARPS_TO_FILL_A_PROCESSOR * self.card.processors))
        return max(device / occupancy, _FUSED_LAUNCHES * _PYTHON_LAUNCH_SECONDS)

    def cuda_seconds(self) -> float:
        _, groups, inputs, outputs, bases = self.call.sizes
        points = _round_up(self.served_rows, 64) * groups * inputs
        # The forward pass and dx have blocks of 128 outputs, and the weights' gradient of 32.
        padded_outputs = 2 * _round_up(outputs, 128) + _round_up(outputs, 32)
        taps = self.basis.live_terms(self.call.edges.variant, bases) + 1
        # x is located once for dx, and again by each of the other two passes' blocks.
        setups = 1 + self.output_tiles * (1 + 32 / 128)
        instructions = points * padded_outputs * taps / _SPARSE_EFFICIENCY
        instructions += points * self.basis.setup_cost * setups
        return max(instructions / self.scalar_rate, _SPARSE_LAUNCHES * _NATIVE_LAUNCH_SECONDS)


def estimate_seconds(call: Call, card: Card) -> dict[str, float]:
    """Returns, for each back end, the longer of the host's launches and the device's work."""
    step = _Step(call, card)
    seconds = {"gemm": step.gemm_seconds(), "triton": step.triton_seconds()}
    if call.edges.basis.has_knots:
        seconds["cuda"] = step.cuda_seconds()
    return seconds
