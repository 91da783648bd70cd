"""The numbers that a person would write in place of a nearby decimal."""

import bisect
import math
from fractions import Fraction
from typing import Any, NamedTuple


class Nice(NamedTuple):
    value: float
    ratio: Fraction
    power_of_pi: Fraction = Fraction(0)
    root: int = 1  # times the square root of this

    def expression(self) -> Any:
        import sympy

        pi = sympy.pi ** sympy.Rational(self.power_of_pi)
        return sympy.Rational(self.ratio) * pi * sympy.sqrt(self.root)

    def __str__(self) -> str:
        return str(self.expression()).replace("*pi", "π").replace("pi", "π")


def _signed(ratios: set[Fraction], powers: tuple[int, ...] = (0,)) -> list[Nice]:
    both = {sign * ratio for ratio in ratios for sign in (-1, 1)}
    return sorted(Nice(float(r) * math.pi**p, r, Fraction(p)) for r in both for p in powers)


ZERO = _signed({Fraction(0)})
ONES = _signed({Fraction(1)})
INTEGERS = _signed({Fraction(n) for n in range(2, 13)})
HALVES = _signed({Fraction(n, 2) for n in (1, 3, 5, 7)})
FRACTIONS = _signed({Fraction(n, d) for d in (3, 4, 5) for n in range(1, d + 2) if n % d})
WITH_PI = _signed(
    {Fraction(n, d) for n, d in ((1, 1), (2, 1), (4, 1), (1, 2), (1, 4), (1, 8), (4, 3), (3, 4))},
    (-1, 1),
)
ROOTS = sorted(
    Nice(sign * r * math.pi**p * math.sqrt(2), sign * Fraction(r), Fraction(p), 2)
    for r, p in ((1, 0), (0.5, 0), (1, 0.5), (0.5, -0.5))
    for sign in (-1, 1)
)

# From the plainest.
CLASSES = (ZERO, ONES, INTEGERS, HALVES, FRACTIONS, WITH_PI, ROOTS)
_EVERY = sorted(nice for numbers in CLASSES for nice in numbers)


def nearest(value: float, among: list[Nice]) -> Nice:
    place = bisect.bisect(among, value, key=lambda nice: nice.value)
    return min(among[max(place - 1, 0) : place + 1], key=lambda nice: abs(nice.value - value))


def recognised(value: float, precision: float) -> Nice | None:
    nice = nearest(value, _EVERY)
    return nice if abs(nice.value - value) <= precision * abs(value) else None
