"""The B-splines that are non-zero at each point of an even grid, where all are one curve."""

import math
from functools import cache

import torch
from torch import Tensor


def are_even(knots: Tensor) -> bool:
    """Allows for the rounding of the knots, as the kernels do. On a GPU this would wait for it."""
    low = knots[..., :1]
    width = knots[..., -1:] - low
    fractions = torch.linspace(0, 1, knots.shape[-1], dtype=knots.dtype, device=knots.device)
    slack = 2 * torch.finfo(knots.dtype).eps * width
    return bool(((knots - (low + width * fractions)).abs() < slack).all())


@cache
def _power_coefficients(order: int, derivative: int) -> list[list[float]]:
    """Returns [power of t][live spline] coefficients, from the truncated-power form."""
    degree = order - derivative

    def coefficient(power: int, piece: int) -> float:
        total = sum(
            (-1) ** j * math.comb(order + 1, j) * (piece - j) ** (degree - power)
            for j in range(piece + 1)
        )
        return total * math.comb(degree, power) / math.factorial(degree)

    return [[coefficient(p, order - b) for b in range(order + 1)] for p in range(degree + 1)]


class EvenSplines:
    """Locates points of shape (..., rows) among even knots of shape (..., knots)."""

    def __init__(self, x: Tensor, knots: Tensor, order: int) -> None:
        spans = knots.shape[-1] - 1
        low = knots[..., :1]
        self.order = order
        self.spans_per_unit = spans / (knots[..., -1:] - low)
        # A point outside the knots gets the next span, on which no basis exists.
        position = (x - low).mul_(self.spans_per_unit).clamp_(-1, spans)
        span = position.floor().nan_to_num_()
        # Adding x * 0 gives NaN for a NaN or infinite x.
        self.t = position.sub_(span).add_(x * 0).unsqueeze(-2)
        self.first = span.sub_(order)

    def stacked(self, derivative: int) -> Tensor:
        """Returns (..., order + 1, rows). The order-th derivative jumps, and needs exact spans."""
        powers = self.t.new_tensor(_power_coefficients(self.order, derivative)).unsqueeze(-1)
        if derivative:
            powers = powers.view(len(powers), *[1] * (self.t.dim() - 2), -1, 1)
            powers = powers * self.spans_per_unit.unsqueeze(-1) ** derivative
        *lower, second, highest = powers
        values = (self.t * highest).add_(second)
        for coefficient in reversed(lower):
            torch.addcmul(coefficient, values, self.t, out=values)
        return values
