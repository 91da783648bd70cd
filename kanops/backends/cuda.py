"""The CUDA kernels: splines with local support, and routing."""

from typing import Any

import torch
from torch import Tensor

from kanops.backends.interface import UnavailableError
from kanops.backends.native import NativeBackend, Words, import_extension, route_words
from kanops.edges import Edges, Kind

# Blocks that the weight gradient should start, so that a tall, narrow layer fills the GPU.
_BLOCKS = 1024
_STAGED_BYTES = 32 << 10  # kStagedBytes in csrc/cuda/spline.cuh


class CudaBackend(NativeBackend):
    name = "cuda"
    derivatives = False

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
        groups, inputs, outputs = words.groups, words.inputs, words.outputs
        shares = 0
        if words.weight_grad or words.base_grad or words.bias_grad:
            tiles = groups * inputs * -(-outputs // 128)
            shares = max(1, min(_BLOCKS // tiles, words.rows // 128))
        partials = x.new_empty(shares * groups * outputs * inputs * (words.bases + 2))
        is_double = x.dtype is torch.float64
        self.extension.layer(
            is_double, backward, words, partials.data_ptr(), shares, *self.place(x)
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        self.extension.route(*route_words(logits, chosen, pairs, bounds), *self.place(logits))


def create() -> CudaBackend:
    extension = import_extension("_cuda")
    if torch.version.hip is not None:
        raise UnavailableError("this is a ROCm build of torch")
    return CudaBackend(extension)
