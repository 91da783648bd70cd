"""The passes over a group-rational activation on a given back end, without autograd.

`checks.check_rational` has seen the tensors that the coefficients were joined from.
"""

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.checks import check_gradient
from kanops.backends.interface import RationalBackend, RationalCall


def _build_call(x: Tensor, coefficients: Tensor, is_signed: bool) -> RationalCall:
    rows = x.reshape(-1, x.shape[-1]).contiguous()
    if not backends.takes_half(x):
        rows = rows.to(coefficients.dtype)
    return RationalCall(rows, coefficients.contiguous(), is_signed)


def forward(backend: RationalBackend, x: Tensor, coefficients: Tensor, is_signed: bool) -> Tensor:
    call = _build_call(x, coefficients, is_signed)
    y = call.x.new_empty(x.shape)
    if y.numel():
        backend.forward_rational(call, y.view_as(call.x))
    return y.to(x.dtype)


def backward(
    backend: RationalBackend,
    x: Tensor,
    coefficients: Tensor,
    is_signed: bool,
    dy: Tensor,
    may_overwrite: bool = False,
) -> tuple[Tensor, Tensor]:
    """Returns dx and the coefficients' gradient. With `may_overwrite`, dx takes dy's memory."""
    call = _build_call(x, coefficients, is_signed)
    dy = check_gradient(dy, x, tuple(x.shape)).to(call.x.dtype).view_as(call.x)
    dx = dy if may_overwrite else torch.empty_like(dy)
    grad = torch.zeros_like(call.coefficients)
    if dx.numel():
        backend.backward_rational(call, dy, dx, grad)
    return dx.view(x.shape).to(x.dtype), grad
