"""The CUDA kernels: splines with local support, and routing."""

from typing import Any

import torch
from torch import Tensor

from kanops.backends.interface import UnavailableError
from kanops.backends.native import NativeBackend, Words, import_extension, route_words
from kanops.edges import Edges, Kind

_BLOCKS = 512  # that a pass should start, to fill any current GPU
# From csrc/cuda/taps.cuh and spline_weights.cuh.
_BLOCK_ROWS, _BLOCK_OUTPUTS, _BLOCK_INPUTS, _SUMMED_OUTPUTS, _STAGED_BYTES = (
    64,
    128,
    4,
    32,
    32 << 10,
)


def _pieces(count: int, size: int) -> int:
    return -(-count // size)


def shares_and_workspace(backward: bool, words: Words) -> tuple[int, int]:
    """Into how many shares a sum is cut, and the values of workspace that the pass needs.

    Forward shares out the inputs, and the weights' gradient the rows. Both go by the shape alone.
    """
    rows, groups, inputs, outputs, bases = words[2:7]
    pitch = 4 * _pieces(outputs, 4)
    packed = groups * inputs * (bases + 2 * words.variant + 1) * pitch
    if not backward:
        blocks = groups * _pieces(rows, _BLOCK_ROWS) * _pieces(outputs, _BLOCK_OUTPUTS)
        shares = max(1, min(_BLOCKS // blocks, inputs // _BLOCK_INPUTS))
        return shares, packed + (shares > 1) * shares * groups * rows * pitch
    if not (words.weight_grad or words.base_grad or words.bias_grad):
        return 0, packed
    blocks = groups * _pieces(inputs, 8) * _pieces(outputs, _SUMMED_OUTPUTS)
    shares = max(1, min(_BLOCKS // blocks, rows // 64))
    return shares, max(packed, shares * groups * inputs * (bases + 2) * pitch)


class CudaBackend(NativeBackend):
    name = "cuda"

    def __init__(self, extension: Any) -> None:
        self.extension = extension

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return self.limit(x, edges) if x.is_cuda else f"the input is on {x.device}"

    def limit(self, x: Tensor, edges: Edges | None) -> str | None:
        if x.dtype.itemsize == 2:
            return "it has no half-precision kernels"
        if edges is None:
            return None
        if edges.kind != Kind.SPLINE:
            return "it has kernels for splines only"
        most = _STAGED_BYTES // (33 * x.dtype.itemsize) - 2 * edges.variant - 1
        return (
            f"shared memory holds {most} bases at most" if edges.weight.shape[-1] > most else None
        )

    def place(self, x: Tensor) -> tuple[int, int]:
        """The device and torch's current stream on it."""
        return x.device.index, torch.cuda.current_stream(x.device).cuda_stream

    def launch(self, x: Tensor, backward: bool, words: Words) -> None:
        shares, values = shares_and_workspace(backward, words)
        workspace = x.new_empty(values)
        is_double = x.dtype is torch.float64
        self.extension.layer(
            is_double, backward, words, workspace.data_ptr(), shares, *self.place(x)
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*route_words(logits, chosen, pairs, bounds), *self.place(logits))


def create() -> CudaBackend:
    extension = import_extension("_cuda")
    if torch.version.hip is not None:
        raise UnavailableError("this is a ROCm build of torch")
    return CudaBackend(extension)
