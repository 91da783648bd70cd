"""Wide layers on a GPU: Triton writes the features once, and a matrix product takes them.

For a layer that is torch's product. For experts it is a grouped kernel over their sorted pairs.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from kanops.backends.eager.chunked import ChunkedBackend
from kanops.backends.gpu.triton import TritonBackend, run_on_device
from kanops.backends.interface import Call, Gradients
from kanops.edges import ByParameter, Edges


def _stack(tensors: Sequence[Tensor | None]) -> Tensor | None:
    return None if tensors[0] is None else torch.stack(tensors)  # type: ignore[arg-type]


def stack_experts(calls: Sequence[Call]) -> Call:
    """Turns neighbouring experts of one shape into the groups of one layer."""
    first = calls[0]
    tensors = map(_stack, zip(*[call.edges.tensors() for call in calls], strict=True))
    edges = Edges(first.edges.basis, first.edges.variant, *tensors)  # type: ignore[arg-type]
    return first._replace(sizes=first.sizes._replace(groups=len(calls)), edges=edges)


class GemmBackend(ChunkedBackend, TritonBackend):
    name = "gemm"

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        if edges is not None and not edges.basis.has_features:
            return "wavelets are no matrix product"
        return super().refusal(x, edges)

    def pack_weights(self, call: Call) -> Tensor:
        return run_on_device(call.x, self.kernels.pack_weights, self.describe(call))

    def unpack_gradients(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        run_on_device(sums, self.kernels.unpack_gradients, self.describe(call), sums, grads)

    def allocate_workspace(self, call: Call) -> Tensor:
        shape = (call.sizes.rows, call.sizes.groups, call.feature_count())
        return call.x.new_empty(shape, dtype=call.product_dtype()).transpose(0, 1)

    def contract_and_expand(
        self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool
    ) -> None:
        arguments = (self.describe(call), workspace.transpose(0, 1), dx, expand)
        run_on_device(call.x, self.kernels.contract_and_expand, *arguments)

    def forward(self, call: Call, y: Tensor) -> None:
        if call.rows is None:
            self.forward_all_rows(call, y)
            return
        arguments = (self.describe(call), call.rows.routing.chosen, y, call.rows.kept)
        run_on_device(y, self.expert_passes.forward, *arguments, self.workspace_bytes)

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        if call.rows is None:
            self.backward_all_rows(call, dy, dx, grads)
            return
        arguments = (self.describe(call), call.rows.routing.chosen, dy, dx, grads)
        run_on_device(dy, self.expert_passes.backward, *arguments, self.workspace_bytes)

    def forward_together(self, calls: Sequence[Call], y: Tensor) -> bool:
        self.forward(stack_experts(calls), y)
        return True

    def backward_together(
        self, calls: Sequence[Call], dy: Tensor, dx: Tensor | None, grads: Sequence[Gradients]
    ) -> bool:
        stacked: Gradients = ByParameter._make(
            None if grad is None else grad.new_empty(len(calls), *grad.shape) for grad in grads[0]
        )
        # dx is added to last, so that a pass that fails can be run again.
        own_dx = None if dx is None else torch.zeros_like(dx)
        self.backward(stack_experts(calls), dy, own_dx, stacked)
        for together, apart in zip(stacked, zip(*grads, strict=True), strict=True):
            if together is not None:
                torch.unbind_copy(together, out=apart)
        if dx is not None and own_dx is not None:
            dx += own_dx
        return True


create = GemmBackend
