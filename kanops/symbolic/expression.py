"""The expression tree: sums of products of powers and functions of inputs, or of further sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from kanops.symbolic.constants import Constant

Array = Any
Slopes = list[tuple["Number", Array]]  # the derivative of some values by each free number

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

# Complexity is about what a reader has to take in. A decimal costs as much as a function, since
# it can absorb as much of the error.
_INPUT_COST = 1
_POWER_OF_SUM_COST = 2
_FUNCTION_COST = 3
_TERM_COST = 0.5
DECIMAL_COST = 3.0
_INTEGER_COST = 0.5
_FRACTION_COST = 1.0
_PI_COST = 1.5

_LARGEST_DENOMINATOR = 12  # An exponent of 1 / 3 must be written as that.


class Inputs:
    """The (rows, inputs) data that an expression is evaluated on."""

    def __init__(self, x: Array) -> None:
        self.columns = np.ascontiguousarray(x.T)
        self.is_positive = [bool((column > 0).all()) for column in self.columns]
        self.logs = np.log(np.where(self.columns > 0, self.columns, np.nan))
        self.rows = len(x)


@dataclass(eq=False, slots=True)
class Number:
    value: float
    exact: Constant | None = None  # If it is set, fitting leaves the value alone.

    @staticmethod
    def rational(value: float) -> "Number":
        ratio = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
        return Number(float(value), Constant(float(value), ratio))

    def copy(self) -> "Number":
        return Number(self.value, self.exact)

    def is_exactly(self, value: float) -> bool:
        return self.exact is not None and self.value == value

    def set_exact(self, constant: Constant) -> None:
        self.value = constant.value
        self.exact = constant

    def set_free(self, value: float) -> None:
        self.value = value
        self.exact = None

    def complexity(self) -> float:
        if self.exact is None:
            return DECIMAL_COST
        if abs(self.value) == 1:
            return 0.0
        if self.exact.power_of_pi:
            return _PI_COST
        return _INTEGER_COST if self.exact.ratio.denominator == 1 else _FRACTION_COST


@dataclass(eq=False, slots=True)
class Factor:
    """An input's number or a sum, either to a power or inside a function."""

    base: "int | Sum"
    exponent: Number | None = None
    function: str = ""

    def copy(self) -> "Factor":
        base = self.base if isinstance(self.base, int) else self.base.copy()
        exponent = None if self.exponent is None else self.exponent.copy()
        return Factor(base, exponent, self.function)

    def has_exponent(self, value: float) -> bool:
        return self.exponent is not None and self.exponent.is_exactly(value)

    def complexity(self) -> float:
        """Counts the factor's own structure, without its numbers or what is inside it."""
        if isinstance(self.base, int):
            return _INPUT_COST
        return _FUNCTION_COST if self.exponent is None else _POWER_OF_SUM_COST


@dataclass(eq=False, slots=True)
class Term:
    gain: Number
    factors: list[Factor]

    def copy(self) -> "Term":
        return Term(self.gain.copy(), [factor.copy() for factor in self.factors])

    def values(self, x: Inputs) -> Array:
        return self.evaluate(x)[0]

    def evaluate(self, x: Inputs) -> tuple[Array, Slopes]:
        """Returns the values and their slopes. The search spends most of its time here."""
        simple_product = 1.0  # of the factors with no free number inside
        # Each other factor adds its value, its slope by its base, and the base's slopes.
        nested = []
        logs = []  # each free exponent, with the logarithm of its base
        for factor in self.factors:
            inner_slopes: Slopes = []
            if isinstance(factor.base, int):
                base = x.columns[factor.base]
            else:
                base, inner_slopes = factor.base.evaluate(x)
            exponent = factor.exponent
            if exponent is None:
                value, slope = FUNCTIONS[factor.function](base)
            else:
                value = base if exponent.value == 1 else np.power(base, exponent.value)
                slope = (
                    exponent.value * np.power(base, exponent.value - 1) if inner_slopes else None
                )
                if exponent.exact is None:
                    log = x.logs[factor.base] if isinstance(factor.base, int) else np.log(base)
                    logs.append((exponent, log))
            if inner_slopes:
                nested.append((value, slope, inner_slopes))
            else:
                simple_product = simple_product * value

        product = simple_product
        slopes = []
        for n, (value, slope, inner_slopes) in enumerate(nested):
            product = product * value
            by_base = self.gain.value * simple_product * slope
            for other_value, _, _ in nested[:n] + nested[n + 1 :]:
                by_base = by_base * other_value
            slopes += [(number, by_base * inner) for number, inner in inner_slopes]
        total = self.gain.value * product
        slopes += [(number, total * log) for number, log in logs]
        if self.gain.exact is None:
            slopes.append((self.gain, product))
        return total, slopes


@dataclass(eq=False, slots=True)
class Sum:
    """A whole expression, or the base of a factor. A term with no factors is its constant."""

    terms: list[Term]

    def copy(self) -> "Sum":
        return Sum([term.copy() for term in self.terms])

    def values(self, x: Inputs) -> Array:
        return self.evaluate(x)[0]

    def free_numbers(self, x: Inputs) -> list[Number]:
        """Returns the numbers that fitting may move, in the order of `evaluate`'s slopes."""
        return [number for number, _ in self.evaluate(x)[1]]

    def evaluate(self, x: Inputs) -> tuple[Array, Slopes]:
        total = np.zeros(x.rows)
        slopes = []
        for term in self.terms:
            values, own_slopes = term.evaluate(x)
            total += values
            slopes += own_slopes
        return total, slopes

    def all_sums(self) -> Iterator["Sum"]:
        yield self
        for term in self.terms:
            for factor in term.factors:
                if isinstance(factor.base, Sum):
                    yield from factor.base.all_sums()

    def all_terms(self) -> list[Term]:
        return [term for inner in self.all_sums() for term in inner.terms]

    def all_factors(self) -> list[Factor]:
        return [factor for term in self.all_terms() for factor in term.factors]

    def all_numbers(self) -> list[Number]:
        exponents = [factor.exponent for factor in self.all_factors() if factor.exponent]
        return [term.gain for term in self.all_terms()] + exponents

    def constant_term(self) -> Term | None:
        return next((term for term in self.terms if not term.factors), None)

    def complexity(self) -> float:
        factors = sum(factor.complexity() for factor in self.all_factors())
        numbers = sum(number.complexity() for number in self.all_numbers())
        return factors + _TERM_COST * len(self.all_terms()) + numbers


def monomial(factors: list[Factor], gain: float = 1) -> Sum:
    """Returns a sum of one term, with a free gain."""
    return Sum([Term(Number(gain), factors)])


def with_free_constants(tree: Sum, x: Inputs) -> Sum:
    """Returns a copy in which every gain is free, and every exponent of a positive base."""
    tree = tree.copy()
    for term in tree.all_terms():
        term.gain.exact = None
        for factor in term.factors:
            if factor.exponent is not None and _is_positive(factor.base, x):
                factor.exponent.exact = None
    return tree


def _is_positive(base: int | Sum, x: Inputs) -> bool:
    if isinstance(base, int):
        return x.is_positive[base]
    return bool((base.values(x) > 0).all())
