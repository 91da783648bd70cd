"""The Triton kernels. With TRITON_INTERPRET=1 they run, slowly, on CPU tensors."""

from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, UnavailableError
from kanops.edges import Edges

if TYPE_CHECKING:
    from kanops.triton_kernels.layer import Layer

_MOST_EXPERTS = 4096  # a row's logits are held in registers


def _on_device_of(x: Tensor) -> AbstractContextManager[object]:
    return torch.cuda.device(x.device) if x.is_cuda else nullcontext()


class TritonBackend:
    name = "triton"
    derivatives = False

    def __init__(self) -> None:
        from kanops.triton_kernels import dense, layer, route

        self.layer, self.routing, self.interpreted = layer, route, bool(dense.INTERPRETED)

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        if not (x.is_cuda or (x.is_cpu and self.interpreted)):
            return f"the input is on {x.device} (set TRITON_INTERPRET=1 to run on the CPU)"
        if edges is None:
            return (
                f"it routes to {_MOST_EXPERTS} experts at most"
                if x.shape[1] > _MOST_EXPERTS
                else None
            )
        return "it has no float64 kernels" if x.dtype is torch.float64 else None

    def _describe(self, call: Call) -> "Layer":
        listing = None
        if call.rows is not None:
            gates, _, pairs, bounds = call.rows.routing
            listing = (pairs, bounds[call.rows.expert :], gates, gates.shape[1])
        return self.layer.Layer(tuple(call.sizes), listing, *call.edges)

    def forward(self, call: Call, y: Tensor) -> None:
        with _on_device_of(y):
            self.layer.forward(self._describe(call), call.x, y, call.rows and call.rows.kept)

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        with _on_device_of(dy):
            self.layer.backward(self._describe(call), call.x, dy, dx, grads)

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        with _on_device_of(logits):
            self.routing.route(logits, chosen, pairs, bounds)


def create() -> TritonBackend:
    if find_spec("triton") is None:
        raise UnavailableError("the triton package is not installed")
    try:
        return TritonBackend()
    except (ImportError, AttributeError) as error:
        raise UnavailableError(
            f"this version of triton cannot load the kernels: {error}"
        ) from error
