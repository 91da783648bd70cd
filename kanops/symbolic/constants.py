"""The exact numbers that a person would write in place of a nearby decimal."""

import bisect
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Constant(NamedTuple):
    """ratio * pi^power_of_pi * sqrt(root)"""

    value: float
    ratio: Fraction
    power_of_pi: Fraction = Fraction(0)
    root: int = 1

    def to_sympy(self) -> Any:
        import sympy

        pi = sympy.pi ** sympy.Rational(self.power_of_pi)
        return sympy.Rational(self.ratio) * pi * sympy.sqrt(self.root)

    def __str__(self) -> str:
        return str(self.to_sympy()).replace("*pi", "π").replace("pi", "π")


class ConstantClass:
    """Constants that are equally plain, with both signs."""

    def __init__(self, terms: Iterable[tuple[Fraction | float, float]], root: int = 1) -> None:
        """Each term is a ratio and a power of pi."""
        signed = {(sign * Fraction(ratio), power) for ratio, power in terms for sign in (-1, 1)}
        self.members = sorted(
            Constant(float(ratio) * math.pi**power * math.sqrt(root), ratio, Fraction(power), root)
            for ratio, power in signed
        )
        values = [member.value for member in self.members]
        self.values = torch.tensor(values, dtype=torch.float64, device="cpu")

    def nearest_index(self, values: Tensor) -> Tensor:
        return (values.unsqueeze(-1) - self.values.to(values)).abs().argmin(-1)

    def nearest(self, values: Tensor) -> Tensor:
        return self.values.to(values)[self.nearest_index(values)]


def _rationals(ratios: Iterable[Fraction | int]) -> ConstantClass:
    return ConstantClass((Fraction(ratio), 0) for ratio in ratios)


ZERO = _rationals([0])
ONES = _rationals([1])
INTEGERS = _rationals(range(2, 13))
HALVES = _rationals(Fraction(n, 2) for n in (1, 3, 5, 7))
FRACTIONS = _rationals(Fraction(n, d) for d in (3, 4, 5) for n in range(1, d + 2) if n % d)
WITH_PI = ConstantClass(
    (Fraction(ratio), power)
    for ratio in ("1", "2", "4", "1/2", "1/4", "1/8", "4/3", "3/4")
    for power in (-1, 1)
)
# These are sqrt(2), sqrt(2 pi) and their inverses.
ROOTS = ConstantClass([(1, 0), (0.5, 0), (1, 0.5), (0.5, -0.5)], root=2)

# The plainest class is first.
CLASSES = (ZERO, ONES, INTEGERS, HALVES, FRACTIONS, WITH_PI, ROOTS)
_ALL = sorted(member for constants in CLASSES for member in constants.members)


def recognize(value: float, precision: float = 1e-12) -> Constant | None:
    """Returns the constant that a value is, up to rounding by this share of it."""
    place = bisect.bisect(_ALL, value, key=lambda constant: constant.value)
    for constant in _ALL[max(place - 1, 0) : place + 1]:
        if abs(constant.value - value) <= precision * abs(value):
            return constant
    return None
