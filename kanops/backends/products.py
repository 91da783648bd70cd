"""The three matrix products of a linear map on rows, without autograd.

They are torch's, except on AMD's processors with AVX-512. MKL leaves half of each vector unused
there, and the dense engine takes 0.6 of its time on Zen 5. With AVX2 alone, MKL is the quicker.
"""

import torch
from torch import Tensor
from torch.nn import functional

from kanops.backends import passes
from kanops.backends.checks import check_gradient
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.interface import Gradients
from kanops.edges import NO_PARAMETERS, ByParameter, Edges
from kanops.precision import autocast_dtype

# On smaller products the engine's packing outweighs its gain.
_LEAST_ROWS = 32
_LEAST_WIDTH = 64
_LEAST_PRODUCTS = 1 << 23


class TorchProducts:
    """Under autocast, the backward products are in the dtype of dy."""

    def forward(self, x: Tensor, edges: Edges) -> Tensor:
        return functional.linear(x, edges.weight.squeeze(-1), edges.bias)

    def weight_gradient(self, x: Tensor, edges: Edges, dy: Tensor) -> Tensor:
        return dy.T @ x

    def fill_input_gradient(self, dx: Tensor, edges: Edges, dy: Tensor) -> None:
        torch.mm(dy, edges.weight.squeeze(-1).to(dy.dtype), out=dx)


class EngineProducts:
    def __init__(self, backend: CpuBackend) -> None:
        self.backend = backend

    def forward(self, x: Tensor, edges: Edges) -> Tensor:
        return passes.layer_forward(self.backend, x, edges)

    def weight_gradient(self, x: Tensor, edges: Edges, dy: Tensor) -> Tensor:
        wanted = NO_PARAMETERS._replace(weight=True)
        _, grads = passes.layer_backward(self.backend, x, edges, dy, False, wanted)
        assert grads.weight is not None
        return grads.weight.squeeze(-1)

    def fill_input_gradient(self, dx: Tensor, edges: Edges, dy: Tensor) -> None:
        # The slope of a line is the same everywhere, so whatever dx holds can stand for x.
        call = passes.build_call(dx, edges, dy.dtype)
        no_gradients: Gradients = ByParameter(None, None, None, None, None)
        self.backend.backward(call, check_gradient(dy, dx, call.y_shape), call.x, no_gradients)


def choose_products(backend: object, x: Tensor, weight: Tensor) -> TorchProducts | EngineProducts:
    if not (isinstance(backend, CpuBackend) and backend.outruns_mkl):
        return TorchProducts()
    is_thick = len(x) >= _LEAST_ROWS and min(weight.shape) >= _LEAST_WIDTH
    is_large = is_thick and len(x) * weight.numel() >= _LEAST_PRODUCTS
    is_single = x.dtype is weight.dtype is torch.float32 and autocast_dtype(x) is None
    return EngineProducts(backend) if is_large and is_single else TorchProducts()
