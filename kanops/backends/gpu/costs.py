"""Estimates a training step on a GPU for each back end. No constant here has been measured."""

import math
from typing import NamedTuple

import torch

from kanops.backends.eager.chunked import ChunkedBackend, count_chunks
from kanops.backends.interface import Call
from kanops.precision import matmul_precision

GPU_BACKENDS = ("gemm", "triton", "cuda")

_CLOCK_HERTZ = 1.5e9  # Data sheets give 1.3 to 2.5 GHz.
_SERVER_VERSIONS = ((7, 0), (8, 0), (9, 0), (10, 0))  # They have full tensor cores and float64.
_BYTES_PER_SECOND_PER_PROCESSOR = 1e10  # This stands in where torch does not give the bandwidth.
_WARPS_TO_FILL_A_PROCESSOR = 8

_SUM_BYTES = 4  # Gradients and partial results are added up in float32.
_TILE = 16  # the side of the fused kernels' tiles
_BASES_IN_A_RUN = 4
_PASSES = 3  # A step has the forward pass, dx and the weights' gradient.

# These are the shares of the peak rate that each kind of product is taken to reach.
_LIBRARY_EFFICIENCY = 0.8
_GROUPED_EFFICIENCY = 0.5  # Triton's product over experts' pairs.
_FUSED_EFFICIENCY = 0.3  # Its tiles are one warp's.
_SPARSE_EFFICIENCY = 0.3  # Four bytes of L1 or shared memory go with each FMA.

# A small step takes as long as the host needs to launch its kernels.
_PYTHON_LAUNCH_SECONDS = 15e-6
_NATIVE_LAUNCH_SECONDS = 5e-6
_PACKING_LAUNCHES = 3
_CHUNK_LAUNCHES = 5
_GROUPED_LAUNCHES = 16  # for all the experts that run together
_FUSED_LAUNCHES = 7
_SPARSE_LAUNCHES = 7


class Card(NamedTuple):
    name: str
    processors: int
    fmas_per_second: dict[str, float]  # by the precision of the products
    bytes_per_second: float
    triton_has_tensor_cores: bool  # Its compiler emits no mma instruction below sm_80.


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
    return Card(name, processors, rates, bandwidth, version >= (8, 0))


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
    """One call on one card. The sizes that are rounded up to are those of the kernels' tiles.

    With a row list, the groups are experts. Only gemm runs those in the same launches.
    """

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
        self.triton_rate = self.product_rate if card.triton_has_tensor_cores else self.scalar_rate
        self.separate_layers = 1 if call.rows is None else call.sizes.groups
        self.item_bytes = dtype.itemsize
        self.weights = call.sizes.groups * call.sizes.outputs * call.feature_count()

    def weight_seconds(self) -> float:
        """Each pass reads the parameters, and writes and reads them packed, or their gradient."""
        parameter_bytes = self.call.edges.weight.element_size()
        traffic = (_PASSES + 1) * parameter_bytes + 2 * _PASSES * self.item_bytes
        return self.weights * traffic / self.card.bytes_per_second

    def gemm_seconds(self) -> float:
        _, groups, inputs, outputs, _ = self.call.sizes
        if self.call.rows is None:
            rows = self.served_rows
            rate = _LIBRARY_EFFICIENCY * self.product_rate
            traffic, launches = self._count_chunking()
        else:
            rows = _round_up(self.served_rows, 32)
            rate = _GROUPED_EFFICIENCY * self.triton_rate
            traffic, launches = 0, _GROUPED_LAUNCHES
        values = rows * groups * self.call.feature_count()
        products = _PASSES * values * _round_up(outputs, 64)
        # Each pass writes the workspace and reads it. Two of the three expand x.
        traffic += 2 * _PASSES * values * self.item_bytes
        expansion = self.basis.setup_cost + self.terms * self.basis.term_cost
        device = (
            products / rate
            + traffic / self.card.bytes_per_second
            + 2 * self.served_rows * groups * inputs * expansion / self.scalar_rate
        )
        return max(device + self.weight_seconds(), launches * _PYTHON_LAUNCH_SECONDS)

    def _count_chunking(self) -> tuple[float, int]:
        """Returns the bytes that cutting the layer into chunks adds, and all its launches."""
        rows, groups, _, outputs, _ = self.call.sizes
        input_chunks, row_chunks = count_chunks(self.call, ChunkedBackend.workspace_bytes)
        partial_sum = 2 * self.item_bytes + 2 * _SUM_BYTES  # It is written, read and added.
        traffic = (row_chunks - 1) * self.weights * (2 * self.item_bytes + partial_sum)
        if input_chunks > 1:
            copies = 2 * _PASSES * self.weights * self.call.edges.weight.element_size()
            traffic += copies + input_chunks * rows * groups * outputs * partial_sum
        return traffic, input_chunks * (_PACKING_LAUNCHES + row_chunks * _CHUNK_LAUNCHES)

    def triton_seconds(self) -> float:
        _, groups, inputs, outputs, bases = self.call.sizes
        tiles = math.ceil(outputs / _TILE)
        points = _round_up(self.served_rows, _TILE) * groups * _round_up(inputs, _TILE)
        products = _PASSES * points * self.terms * tiles * _TILE
        # Each tile of outputs expands again, and so does each run in the weights' gradient.
        setups = 1 + tiles * (1 + math.ceil(bases / _BASES_IN_A_RUN))
        expansion = self.basis.setup_cost * setups
        expansion += _PASSES * tiles * self.terms * self.basis.term_cost
        device = products / (_FUSED_EFFICIENCY * self.triton_rate)
        device += points * expansion / self.scalar_rate
        warps = self.served_rows / _TILE * groups / self.separate_layers * tiles
        occupancy = min(1.0, warps / (_WARPS_TO_FILL_A_PROCESSOR * self.card.processors))
        host = self.separate_layers * _FUSED_LAUNCHES * _PYTHON_LAUNCH_SECONDS
        return max(device / occupancy + self.weight_seconds(), host)

    def cuda_seconds(self) -> float:
        _, groups, inputs, outputs, bases = self.call.sizes
        points = _round_up(self.served_rows, 64) * groups * inputs
        # The forward pass and dx have blocks of 128 outputs, and the weights' gradient of 32.
        padded_outputs = 2 * _round_up(outputs, 128) + _round_up(outputs, 32)
        taps = self.basis.live_terms(self.call.edges.variant, bases) + 1
        # x is located once for dx, and again by each of the other two passes' blocks.
        setups = 1 + math.ceil(outputs / 32) * (1 + 32 / 128)
        instructions = points * padded_outputs * taps / _SPARSE_EFFICIENCY
        instructions += points * self.basis.setup_cost * setups
        host = self.separate_layers * _SPARSE_LAUNCHES * _NATIVE_LAUNCH_SECONDS
        return max(instructions / self.scalar_rate + self.weight_seconds(), host)


def estimate_seconds(call: Call, card: Card) -> dict[str, float]:
    """Returns, for each back end, the longer of the host's launches and the device's work."""
    step = _Step(call, card)
    seconds = {"gemm": step.gemm_seconds(), "triton": step.triton_seconds()}
    if call.edges.basis.has_knots:
        seconds["cuda"] = step.cuda_seconds()
    return seconds
