"""Wide layers on a GPU: Triton writes the features once, and torch multiplies them."""

from torch import Tensor

from kanops.backends.chunked import ChunkedBackend
from kanops.backends.interface import Call, Gradients
from kanops.backends.triton import TritonBackend, on_device_of
from kanops.edges import Edges, Kind


class GemmBackend(ChunkedBackend, TritonBackend):
    name = "gemm"

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        wavelet = edges is not None and edges.kind == Kind.WAVELET
        return "wavelets are no matrix product" if wavelet else super().refusal(x, edges)

    def pack(self, call: Call) -> Tensor:
        with on_device_of(call.x):
            return self.kernels.pack(self.describe(call))

    def workspace(self, call: Call) -> Tensor:
        shape = (*call.sizes[:2], call.features())
        return call.x.new_empty(shape, dtype=call.products()).transpose(0, 1)

    def exchange(self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
        with on_device_of(call.x):
            self.kernels.exchange(self.describe(call), workspace.transpose(0, 1), dx, expand)

    def split(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        with on_device_of(sums):
            self.kernels.split(self.describe(call), sums, grads)


create = GemmBackend
