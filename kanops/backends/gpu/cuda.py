"""The CUDA kernels: splines with local support, and routing."""

import math
from typing import Any

import torch
from torch import Tensor

from kanops.backends.interface import UnavailableError
from kanops.backends.native import NativeBackend, PackedCall, import_extension, pack_route
from kanops.edges import Edges
from kanops.precision import HALF_DTYPES

_TARGET_BLOCKS = 512  # A pass that starts so many fills any current GPU.
_LEAST_ROWS_PER_SHARE = 64  # Fewer would not repay the copy of the gradients that a share needs.

# These mirror csrc/cuda/taps.cuh and spline_weights.cuh.
_QUAD = 4  # Outputs are moved four at a time.
_BLOCK_ROWS = 64
_BLOCK_OUTPUTS = 128
_BLOCK_INPUTS = 4
_SUMMED_OUTPUTS = 32
_SUMMED_INPUTS = 8
_STAGED_BYTES = 32 << 10


def plan_shares(backward: bool, call: PackedCall) -> tuple[int, int]:
    """Returns into how many shares a sum is cut, and the values of workspace that the pass needs.

    Forward shares out the inputs, and the weights' gradient the rows. Both go by the shape alone.
    """
    pitch = _QUAD * math.ceil(call.outputs / _QUAD)
    columns = call.groups * call.inputs
    # Each input has its bases, `order` lines of zeros at either end, and its base weights.
    packed_weights = columns * (call.bases + 2 * call.variant + 1) * pitch
    if not backward:
        blocks = call.groups * math.ceil(call.rows / _BLOCK_ROWS)
        blocks *= math.ceil(call.outputs / _BLOCK_OUTPUTS)
        shares = max(1, min(_TARGET_BLOCKS // blocks, call.inputs // _BLOCK_INPUTS))
        partial_outputs = shares * call.groups * call.rows * pitch if shares > 1 else 0
        return shares, packed_weights + partial_outputs
    if not (call.weight_grad or call.base_grad or call.bias_grad):
        return 0, packed_weights
    blocks = call.groups * math.ceil(call.inputs / _SUMMED_INPUTS)
    blocks *= math.ceil(call.outputs / _SUMMED_OUTPUTS)
    shares = max(1, min(_TARGET_BLOCKS // blocks, call.rows // _LEAST_ROWS_PER_SHARE))
    partial_gradients = shares * columns * (call.bases + 2) * pitch  # The two are base and bias.
    return shares, max(packed_weights, partial_gradients)


class CudaBackend(NativeBackend):
    name = "cuda"

    def __init__(self, extension: Any) -> None:
        self.extension = extension

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return self.limit(x, edges) if x.is_cuda else f"the input is on {x.device}"

    def limit(self, x: Tensor, edges: Edges | None) -> str | None:
        """Says why the kernels could not run this layer on any device."""
        if x.dtype in HALF_DTYPES:
            return "it has no half-precision kernels"
        if edges is None:
            return None
        if not edges.basis.has_knots:
            return "it has kernels for splines only"
        lines = _STAGED_BYTES // ((_SUMMED_OUTPUTS + 1) * x.dtype.itemsize)
        most_bases = lines - 2 * edges.variant - 1
        if edges.weight.shape[-1] > most_bases:
            return f"shared memory holds {most_bases} bases at most"
        return None

    def device_and_stream(self, x: Tensor) -> tuple[int, int]:
        return x.device.index, torch.cuda.current_stream(x.device).cuda_stream

    def launch(self, x: Tensor, backward: bool, packed: PackedCall) -> None:
        shares, values = plan_shares(backward, packed)
        workspace = x.new_empty(values)
        is_double = x.dtype is torch.float64
        self.extension.layer(
            is_double, backward, packed, workspace.data_ptr(), shares, *self.device_and_stream(x)
        )

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        arguments = pack_route(logits, chosen, pairs, bounds)
        self.extension.route(*arguments, *self.device_and_stream(logits))


def create() -> CudaBackend:
    extension = import_extension("_cuda")
    if torch.version.hip is not None:
        raise UnavailableError("this is a ROCm build of torch")
    return CudaBackend(extension)
