"""The B-splines that are non-zero at each point of an even grid, where all are one curve."""

import math
from functools import cache

import torch
from torch import Tensor


def are_even(knots: Tensor) -> bool:
    """Up to the rounding of the knots, as in the kernels. On a GPU this would wait for it."""
    low, width = knots[..., :1], knots[..., -1:] - knots[..., :1]
    even = low + width * torch.linspace(0, 1, knots.shape[-1], dtype=knots.dtype, device=low.device)
    return bool(((knots - even).abs() < 2 * torch.finfo(knots.dtype).eps * width).all())


@cache
def _pieces(order: int, derivative: int) -> list[list[float]]:
    """[power][live basis]: the coefficients in t, from the truncated-power form."""
    degree = order - derivative

    def coefficient(power: int, piece: int) -> float:
        total = sum(
            (-1) ** j * math.comb(order + 1, j) * (piece - j) ** (degree - power)
            for j in range(piece + 1)
        )
        return total * math.comb(degree, power) / math.factorial(degree)

    return [[coefficient(p, order - b) for b in range(order + 1)] for p in range(degree + 1)]


class EvenlyLocated:
    """Points of shape (..., rows) among even knots of shape (..., knots)."""

    def __init__(self, x: Tensor, knots: Tensor, order: int) -> None:
        spans, low = knots.shape[-1] - 1, knots[..., :1]
        self.order, self.per_unit = order, spans / (knots[..., -1:] - low)
        # A point outside the knots gets the next span, on which no basis exists.
        position = (x - low).mul_(self.per_unit).clamp_(-1, spans)
        span = position.floor().nan_to_num_()
        self.t = position.sub_(span).add_(x * 0).unsqueeze(-2)  # NaN for a NaN or infinite x
        self.first = span.sub_(order)

    def stacked(self, derivative: int) -> Tensor:
        """(..., order + 1, rows), below the order-th derivative: that one needs exact spans."""
        pieces = self.t.new_tensor(_pieces(self.order, derivative)).unsqueeze(-1)
        if derivative:
            pieces = pieces.view(len(pieces), *[1] * (self.t.dim() - 2), -1, 1)
            pieces = pieces * self.per_unit.unsqueeze(-1) ** derivative
        *lower, second, highest = pieces
        values = (self.t * highest).add_(second)
        for coefficient in reversed(lower):
            torch.addcmul(coefficient, values, self.t, out=values)
        return values
