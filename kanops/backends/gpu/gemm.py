"""Wide layers on a GPU: Triton writes the features once, and torch multiplies them."""

from torch import Tensor

from kanops.backends.eager.chunked import ChunkedBackend
from kanops.backends.gpu.triton import TritonBackend, on_device_of
from kanops.backends.interface import Call, Gradients
from kanops.edges import Edges


class GemmBackend(ChunkedBackend, TritonBackend):
    name = "gemm"

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        if edges is not None and not edges.basis.has_features:
            return "wavelets are no matrix product"
        return super().refusal(x, edges)

    def pack_weights(self, call: Call) -> Tensor:
        with on_device_of(call.x):
            return self.kernels.pack_weights(self.describe(call))

    def unpack_gradients(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        with on_device_of(sums):
            self.kernels.unpack_gradients(self.describe(call), sums, grads)

    def allocate_workspace(self, call: Call) -> Tensor:
        shape = (call.sizes.rows, call.sizes.groups, call.feature_count())
        return call.x.new_empty(shape, dtype=call.product_dtype()).transpose(0, 1)

    def contract_and_expand(
        self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool
    ) -> None:
        with on_device_of(call.x):
            by_row = workspace.transpose(0, 1)
            self.kernels.contract_and_expand(self.describe(call), by_row, dx, expand)


create = GemmBackend
