"""The fused Triton kernels. With TRITON_INTERPRET=1 they run, slowly, on CPU tensors."""

from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, UnavailableError
from kanops.edges import Derivative, Edges

if TYPE_CHECKING:
    from kanops.triton_kernels.layer import Layer

_MOST_EXPERTS = 4096  # A row's logits are held in registers.


def on_device_of(x: Tensor) -> AbstractContextManager[object]:
    return torch.cuda.device(x.device) if x.is_cuda else nullcontext()


class TritonBackend:
    name = "triton"

    def __init__(self) -> None:
        if find_spec("triton") is None:
            raise UnavailableError("the triton package is not installed")
        try:
            from kanops.triton_kernels import layer, route, tiling
        except (ImportError, AttributeError) as error:
            reason = f"this version of triton cannot load the kernels: {error}"
            raise UnavailableError(reason) from error
        self.kernels: Any = layer
        self.routing = route
        self.interpreted = tiling.INTERPRETED

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        if not (x.is_cuda or (x.is_cpu and self.interpreted)):
            return f"the input is on {x.device} (set TRITON_INTERPRET=1 to run on the CPU)"
        if edges is None:
            too_many = x.shape[1] > _MOST_EXPERTS
            return f"it routes to {_MOST_EXPERTS} experts at most" if too_many else None
        return "it has no float64 kernels" if x.dtype is torch.float64 else None

    def describe(self, call: Call) -> "Layer":
        kernels = self.kernels
        rows, groups, inputs, outputs, bases = call.sizes
        edges = call.edges
        layer = kernels.Layer(
            edges.basis.kind,
            edges.variant,
            *edges.tensors(),
            *(call.derivative or Derivative()),
            x=call.x,
            rows=rows,
            sizes=kernels.Sizes(
                groups, inputs, outputs, bases, call.feature_count(), call.table_stride()
            ),
            product_dtype=call.product_dtype(),
        )
        if call.rows is None:
            return layer
        gates, _, pairs, bounds = call.rows.routing
        row_list = (pairs, bounds, gates, gates.shape[1])
        return layer._replace(row_list=row_list, expert=call.rows.expert)

    def forward(self, call: Call, y: Tensor) -> None:
        kept = None if call.rows is None else call.rows.kept
        with on_device_of(y):
            self.kernels.forward(self.describe(call), y, kept)

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        with on_device_of(dy):
            self.kernels.backward(self.describe(call), dy, dx, grads)

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        with on_device_of(logits):
            self.routing.route(logits, chosen, pairs, bounds)


create = TritonBackend
