"""Rewrites a tree without changing its values on the data, and carries it to and from SymPy."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from kanops.interpret import constants
from kanops.interpret.search.tree import FUNCTIONS, Factor, Inputs, Number, Sum, Term


def fixed(value: float) -> Number:
    return Number(float(value), constants.Nice(float(value), Fraction(value).limit_denominator(12)))


def _rescale(number: Number, value: float) -> None:
    """A plain number stays fixed if it stays plain."""
    number.nice = number.nice and constants.recognised(value, 1e-12)
    number.value = number.nice.value if number.nice else value


def _times(number: Number, other: Number) -> None:
    number.nice = number.nice if other.nice else None
    _rescale(number, number.value * other.value)


def _plus(number: Number, other: Number) -> None:
    number.nice = number.nice if other.nice else None
    _rescale(number, number.value + other.value)


def _turn(factor: Factor, inner: Sum, gain: Number) -> None:
    """Leaves a sine or cosine with a phase within an eighth of a turn of zero."""
    if (phase := inner.constant()) and (quarters := round(phase.gain.value / (math.pi / 2))):
        _rescale(phase.gain, phase.gain.value - quarters * math.pi / 2)
        quarters += factor.function == "cos"
        factor.function = "cos" if quarters % 2 else "sin"
        _rescale(gain, -gain.value if quarters % 4 > 1 else gain.value)


def _power_of_sum(factor: Factor, inner: Sum, term: Term, x: Inputs) -> list[Factor]:
    assert factor.exponent
    exponent = factor.exponent
    whole = exponent.nice is not None and exponent.value % 1 == 0
    if len(inner.terms) == 1:
        (only,) = inner.terms
        simple = all(isinstance(f.base, int) and x.positive[f.base] for f in only.factors)
        if all(f.exponent for f in only.factors) and (whole or (simple and only.gain.value > 0)):
            _times(
                term.gain,
                Number(
                    float(np.power(only.gain.value, exponent.value)),
                    exponent.nice and only.gain.nice,
                ),
            )
            for own in only.factors:
                _times(own.exponent, exponent)  # type: ignore[arg-type]
            return only.factors
        if exponent.nice and exponent.value == 1:
            _times(term.gain, only.gain)
            return only.factors
    if not any(own.gain.nice for own in inner.terms):  # its scale belongs to the gain outside
        lead = (
            next((t for t in inner.terms if len(t.factors) == 1), inner.terms[-1])
            if whole
            else inner.constant() or inner.terms[0]
        )
        size = lead.gain.value if whole else abs(lead.gain.value)
        for part in inner.terms:
            part.gain.set(part.gain.value / size)
        lead.gain = fixed(round(lead.gain.value))
        term.gain.set(term.gain.value * float(np.power(size, exponent.value)))
    return [factor]


def _exponential(factor: Factor, inner: Sum, term: Term) -> list[Factor]:
    """Takes constants and logarithms out."""
    outside = []
    for own in list(inner.terms):
        if not own.factors and abs(own.gain.value) < 200:
            term.gain.set(term.gain.value * math.exp(own.gain.value))
        elif [f.function for f in own.factors] == ["log"]:
            outside.append(Factor(own.factors[0].base, own.gain))
        else:
            continue
        inner.terms.remove(own)
    return outside + [factor] * bool(inner.terms)


def _rewritten(factor: Factor, term: Term, x: Inputs) -> list[Factor]:
    if factor.exponent and factor.exponent.nice and factor.exponent.value == 0:
        return []
    if isinstance(inner := factor.base, int):
        return [factor]
    simplify(inner, x)
    if not any(own.factors for own in inner.terms):
        term.gain.set(
            term.gain.value * float(np.ravel(Term(Number(1), [factor]).evaluate(x)[0])[0])
        )
        return []
    if factor.function == "Abs" and abs((signs := np.sign(inner.evaluate(x)[0])).mean()) == 1:
        for own in inner.terms:
            _rescale(own.gain, own.gain.value * float(signs[0]))
        factor.function, factor.exponent = "", fixed(1)
    if factor.function in ("sin", "cos"):
        _turn(factor, inner, term.gain)
    if factor.function == "exp":
        return _exponential(factor, inner, term)
    return _power_of_sum(factor, inner, term, x) if factor.exponent else [factor]


def _key(term: Term) -> object:
    """Equal for terms that differ only in their gain."""
    if not all(isinstance(f.base, int) and f.exponent and f.exponent.nice for f in term.factors):
        return term
    return frozenset((f.base, f.exponent.value) for f in term.factors if f.exponent)


def simplify(tree: Sum, x: Inputs) -> None:
    terms: dict[object, Term] = {}
    waiting = [term for term in tree.terms if term.gain.value]
    while waiting:
        term = waiting.pop(0)
        powers: dict[object, Factor] = {}
        for factor in [new for old in term.factors for new in _rewritten(old, term, x)]:
            twin = powers.setdefault(factor.base if factor.exponent else factor, factor)
            if twin is not factor:
                _plus(twin.exponent, factor.exponent)  # type: ignore[arg-type]
        term.factors = [
            f
            for f in powers.values()
            if not (f.exponent and f.exponent.nice and f.exponent.value == 0)
        ]
        only = term.factors[0] if len(term.factors) == 1 else None
        if (
            only
            and isinstance(only.base, Sum)
            and only.exponent
            and only.exponent.nice
            and only.exponent.value == 1
        ):
            for own in only.base.terms:
                _times(own.gain, term.gain)
            waiting += only.base.terms
        elif (twin_term := terms.setdefault(_key(term), term)) is not term:
            _plus(twin_term.gain, term.gain)
    tree.terms = [term for term in terms.values() if term.gain.value]


def to_sympy(tree: Sum, symbols: Sequence[Any], digits: int = 15) -> Any:
    def number(n: Number) -> Any:
        return n.nice.expression() if n.nice else sympy.Float(f"{n.value:.{digits}g}", digits + 2)

    def factor(f: Factor) -> Any:
        base = symbols[f.base] if isinstance(f.base, int) else to_sympy(f.base, symbols, digits)
        return base ** number(f.exponent) if f.exponent else getattr(sympy, f.function)(base)

    return sympy.Add(*(sympy.Mul(number(t.gain), *map(factor, t.factors)) for t in tree.terms))


def from_sympy(expression: Any, symbols: Sequence[Any]) -> Sum:
    """Raises ValueError for a function that trees do not have."""

    def factor(part: Any) -> Factor:
        if (name := part.func.__name__) in FUNCTIONS:
            return Factor(from_sympy(part.args[0], symbols), None, name)
        base, exponent = part.as_base_exp()
        if not exponent.is_number or (base == part and not (part.is_Symbol or part.is_Add)):
            raise ValueError(f"{part.func} cannot be simplified on data")
        power = fixed(float(exponent)) if exponent.is_Rational else Number(float(exponent))
        return Factor(symbols.index(base) if base.is_Symbol else from_sympy(base, symbols), power)

    def term(part: Any) -> Term:
        parts = sympy.Mul.make_args(part)
        gain = math.prod(float(p) for p in parts if not p.free_symbols)
        return Term(Number(gain), [factor(p) for p in parts if p.free_symbols])

    return Sum([term(part) for part in sympy.Add.make_args(expression)])
