"""A formula as a KAN whose edges are library functions: sums of products of functions of sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kanops.interpret.constants import Nice

Array = Any
Slopes = list[tuple["Number", Array]]

# Each gives its value and its slope.
FUNCTIONS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "sin": lambda u: (np.sin(u), np.cos(u)),
    "cos": lambda u: (np.cos(u), -np.sin(u)),
    "exp": lambda u: (value := np.exp(u), value),
    "log": lambda u: (np.log(u), 1 / u),
    "tanh": lambda u: (value := np.tanh(u), 1 - value * value),
    "atan": lambda u: (np.arctan(u), 1 / (1 + u * u)),
    "asin": lambda u: (np.arcsin(u), 1 / np.sqrt(1 - u * u)),
    "Abs": lambda u: (np.abs(u), np.sign(u)),
}


class Inputs:
    def __init__(self, x: Array) -> None:
        self.columns = np.ascontiguousarray(x.T)
        self.positive = [bool((column > 0).all()) for column in self.columns]
        self.logs = np.log(np.where(self.columns > 0, self.columns, np.nan))
        self.rows = len(x)


@dataclass(eq=False, slots=True)
class Number:
    value: float
    nice: Nice | None = None  # if set, fitting leaves the value alone

    def copy(self) -> "Number":
        return Number(self.value, self.nice)

    def fix(self, nice: Nice) -> None:
        self.value, self.nice = nice.value, nice

    def set(self, value: float) -> None:
        self.value, self.nice = value, None


@dataclass(eq=False, slots=True)
class Factor:
    """An input or a sum, to a power or inside a function."""

    base: "int | Sum"
    exponent: Number | None = None
    function: str = ""

    def copy(self) -> "Factor":
        base = self.base if isinstance(self.base, int) else self.base.copy()
        return Factor(base, self.exponent and self.exponent.copy(), self.function)


@dataclass(eq=False, slots=True)
class Term:
    gain: Number
    factors: list[Factor]

    def copy(self) -> "Term":
        return Term(self.gain.copy(), [factor.copy() for factor in self.factors])

    def evaluate(self, x: Inputs) -> tuple[Array, Slopes]:
        plain, nested, logs = 1.0, [], []
        for factor in self.factors:
            base, inner = (
                (x.columns[factor.base], [])
                if isinstance(factor.base, int)
                else factor.base.evaluate(x)
            )
            if (exponent := factor.exponent) is None:
                value, slope = FUNCTIONS[factor.function](base)
            else:
                value = np.power(base, exponent.value) if exponent.value != 1 else base
                slope = exponent.value * np.power(base, exponent.value - 1) if inner else None
                if exponent.nice is None:
                    logs.append(
                        (
                            exponent,
                            x.logs[factor.base] if isinstance(factor.base, int) else np.log(base),
                        )
                    )
            if inner:
                nested.append((value, slope, inner))
            else:
                plain = plain * value
        product, slopes = plain, []
        for n, (value, slope, inner) in enumerate(nested):
            product, rate = product * value, self.gain.value * plain * slope
            for other, _, _ in nested[:n] + nested[n + 1 :]:
                rate = rate * other
            slopes += [(number, rate * column) for number, column in inner]
        total = self.gain.value * product
        slopes += [(number, total * column) for number, column in logs]
        return total, slopes if self.gain.nice else [*slopes, (self.gain, product)]


@dataclass(eq=False, slots=True)
class Sum:
    """A term with no factors is its constant."""

    terms: list[Term]

    def copy(self) -> "Sum":
        return Sum([term.copy() for term in self.terms])

    def evaluate(self, x: Inputs) -> tuple[Array, Slopes]:
        """The values, and their slope by each free number."""
        total, slopes = np.zeros(x.rows), []
        for term in self.terms:
            value, own = term.evaluate(x)
            total += value
            slopes += own
        return total, slopes

    def sums(self) -> Iterator["Sum"]:
        yield self
        for term in self.terms:
            for factor in term.factors:
                if isinstance(factor.base, Sum):
                    yield from factor.base.sums()

    def every_term(self) -> list[Term]:
        return [term for inner in self.sums() for term in inner.terms]

    def every_factor(self) -> list[Factor]:
        return [factor for term in self.every_term() for factor in term.factors]

    def numbers(self) -> list[Number]:
        exponents = [factor.exponent for factor in self.every_factor() if factor.exponent]
        return [term.gain for term in self.every_term()] + exponents

    def constant(self) -> Term | None:
        return next((term for term in self.terms if not term.factors), None)

    def complexity(self) -> float:
        """A decimal costs about as much as an operation, and a plain number less."""

        def of(number: Number) -> float:
            if number.nice is None:
                return 3.0
            whole = number.nice.ratio.denominator == 1 and not number.nice.power_of_pi
            return (
                0.0
                if abs(number.value) == 1
                else 0.5
                if whole
                else 1.0
                if not number.nice.power_of_pi
                else 1.5
            )

        structure = sum(
            1 if isinstance(f.base, int) else 2 if f.exponent else 3 for f in self.every_factor()
        )
        return structure + 0.5 * len(self.every_term()) + sum(map(of, self.numbers()))
