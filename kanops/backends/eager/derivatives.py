"""Derivatives of elementwise functions, by autograd."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


def nth_derivative(function: Function, order: int, at: Tensor) -> Tensor:
    """Differentiates along the direction in which every element of `at` moves alike.

    That is a forward-mode derivative. Forward mode does not nest, so it takes reverse mode twice.
    """
    if order == 0:
        return function(at)
    value, pull_back = torch.func.vjp(partial(nth_derivative, function, order - 1), at)[:2]
    push_forward = torch.func.vjp(lambda dy: pull_back(dy)[0], torch.zeros_like(value))[1]
    return push_forward(torch.ones_like(at))[0]
