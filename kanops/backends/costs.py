"""Estimates a training step on a GPU for each strategy. No constant here has been measured."""

import math
from typing import NamedTuple

import torch

from kanops.backends.interface import Call
from kanops.edges import Kind

STRATEGIES = ("gemm", "triton", "cuda")


class Card(NamedTuple):
    name: str
    processors: int
    fmas: dict[str, float]  # a second, by the precision of the products
    bytes_per_second: float


def card_from(name: str, processors: int, version: tuple[int, int], bandwidth: float) -> Card:
    """Lanes of one processor, at a usual 1.5 GHz. Cards for graphics have halved tensor cores."""
    server = version in ((7, 0), (8, 0), (9, 0), (10, 0))
    single = 64 if version <= (8, 0) else 128
    half = single if version < (7, 0) else 512 * (2 ** (version[0] - 7) if server else 1)
    lanes = {
        "float64": single / 2 if server else 2,
        "float32": single,
        "tf32": half / 2 if version >= (8, 0) else single,
        "bfloat16": half if version >= (8, 0) else single,
        "float16": half,
    }
    return Card(name, processors, {p: n * processors * 1.5e9 for p, n in lanes.items()}, bandwidth)


def card_of(device: torch.device) -> Card:
    found = torch.cuda.get_device_properties(device)
    processors = found.multi_processor_count
    # Kilohertz and bits, at two transfers a cycle. Older releases of torch give neither.
    rated = 250 * getattr(found, "memory_clock_rate", 0) * getattr(found, "memory_bus_width", 0)
    return card_from(found.name, processors, (found.major, found.minor), rated or processors * 1e10)


def precision(dtype: torch.dtype) -> str:
    matmul = torch.backends.cuda.matmul  # before torch 2.9 it has only the older flag
    named = getattr(matmul, "fp32_precision", None)
    tf32 = dtype is torch.float32 and (named == "tf32" if named else matmul.allow_tf32)
    return "tf32" if tf32 else str(dtype).removeprefix("torch.")


def _padded(count: float, step: int) -> float:
    return math.ceil(count / step) * step


def seconds(call: Call, card: Card) -> dict[str, float]:
    """The longer of the host's launches and the device's work, by strategy."""
    rows, groups, inputs, outputs, bases = call.sizes
    served = float(rows)
    if call.rows is not None:
        served *= call.rows.routing.gates.shape[1] / (len(call.rows.routing.bounds) - 1)
    products = call.products()
    rate = card.fmas[precision(products)]
    scalar = card.fmas["float64" if products is torch.float64 else "float32"]
    spline, terms = call.edges.kind == Kind.SPLINE, bases + (call.edges.base is not None)
    locating, each = (150, 10) if spline else (30, 15)  # instructions for an input, and a basis

    def filled(warps: float) -> float:
        return min(1.0, warps / (8 * card.processors))

    # The workspace is written and read for the features twice, and for their gradient once.
    values = rows * groups * call.features()
    gemm = 3 * values * _padded(outputs, 64) / (0.8 * rate)
    gemm += 6 * values * products.itemsize / card.bytes_per_second
    gemm += 2 * rows * groups * inputs * (locating + terms * each) / scalar

    # Each tile of outputs expands again, and so does each run of bases in the weights' gradient.
    points, tiles = _padded(served, 16) * groups * _padded(inputs, 16), math.ceil(outputs / 32)
    fused = 3 * points * terms * _padded(outputs, 16) / (0.3 * rate)
    fused += points * (locating * (1 + tiles * (1 + bases / 4)) + 3 * tiles * terms * each) / scalar
    fused /= filled(served / 16 * groups * tiles)

    # Four bytes of L1 or shared memory go with each FMA, which holds them to a third of the peak.
    points = _padded(served, 64) * groups * inputs
    sparse = points * (2 * _padded(outputs, 128) + _padded(outputs, 32)) * (call.edges.variant + 2)
    sparse = (sparse / 0.3 + points * locating * (1 + 1.25 * tiles)) / scalar

    launches = 8 + 14 * (call.rows is not None)  # about 15 us each from Python, and 5 from C++
    found = {"gemm": max(gemm, launches * 15e-6), "triton": max(fused, 7 * 15e-6)}
    return found | ({"cuda": max(sparse, 7 * 5e-6)} if spline else {})
