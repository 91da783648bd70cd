"""Wavelet layers, a few rows at a time. They are no matrix product."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from kanops.backends.eager.chunked import split_rows
from kanops.backends.eager.derivatives import nth_derivative
from kanops.backends.interface import Call, Gradients
from kanops.edges import ByParameter, Derivative
from kanops.precision import upcast
from kanops.reference.wavelet import WAVELET_FUNCTIONS

_CHUNK_VALUES = 1 << 21  # A dozen temporaries of this size are held at a time.


def _chunks(call: Call) -> Iterator[tuple[slice, Call]]:
    most_rows = max(1, _CHUNK_VALUES // call.edges.weight.numel())
    return split_rows(call, math.ceil(call.sizes.rows / most_rows))


def _parameters(call: Call) -> list[Tensor]:
    edges = call.edges
    assert edges.scale is not None and edges.shift is not None
    return [upcast(edges.weight), upcast(edges.scale), upcast(edges.shift)]


def _sum_edges(call: Call, x: Tensor, weight: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    by_x, by_scale, multiplier = call.derivative or Derivative()
    psi = WAVELET_FUNCTIONS[call.edges.variant]

    def of_x(x: Tensor) -> Tensor:
        return nth_derivative(lambda s: psi((x.unsqueeze(-2) - shift) / s), by_scale, scale)

    values = weight * nth_derivative(of_x, by_x, x)
    if multiplier is not None:
        values = values * multiplier.unsqueeze(-2)
    return values.sum(-1)


def forward(call: Call, y: Tensor) -> None:
    parameters = _parameters(call)
    bias = call.edges.bias
    for part, chunk in _chunks(call):
        total = _sum_edges(chunk, upcast(chunk.x), *parameters)
        y[part] = total if bias is None else total + upcast(bias)


def backward(call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
    parameters = _parameters(call)
    sums = [torch.zeros_like(p) for p in parameters]
    for part, chunk in _chunks(call):
        pull_back = torch.func.vjp(partial(_sum_edges, chunk), upcast(chunk.x), *parameters)[1]
        by_x, *by_parameter = pull_back(upcast(dy[part]))
        sums = [total + more for total, more in zip(sums, by_parameter, strict=True)]
        if dx is not None:
            dx[part] = by_x
    weight, scale, shift = sums
    totals = ByParameter(weight, scale, shift, base=None, bias=upcast(dy).sum(0))
    for grad, total in zip(grads, totals, strict=True):
        if grad is not None and total is not None:
            grad.copy_(total.view_as(grad))
