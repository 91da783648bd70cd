"""Carries an expression tree from SymPy, and back to it in its shortest spelling."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from kanops.symbolic.expression import FUNCTIONS, Array, Factor, Number, Sum, Term

_GUARD_DIGITS = 2  # With these, SymPy's binary floats print as the decimals that were meant.
_MOST_OPERATIONS = 40  # Factoring a longer expression can take minutes.
_SPELLING_TOLERANCE = 1e-9  # Another spelling may differ by rounding, and by no more.


def _flatten_product(expression: Any) -> list[Any]:
    """A traced formula is not evaluated, and so may hold a product within a product."""
    if not expression.is_Mul:
        return [expression]
    return [factor for part in expression.args for factor in _flatten_product(part)]


def from_sympy(expression: Any, symbols: Sequence[Any]) -> Sum:
    """Raises ValueError for a function that trees do not have."""

    def to_factor(part: Any) -> Factor:
        name = part.func.__name__
        if name in FUNCTIONS:
            return Factor(from_sympy(part.args[0], symbols), function=name)
        base, exponent = part.as_base_exp()
        is_unknown_function = base == part and not (part.is_Symbol or part.is_Add)
        if is_unknown_function or not exponent.is_number:
            raise ValueError(f"{part.func} cannot be simplified on data")
        value = float(exponent)
        power = Number.rational(value) if exponent.is_Rational else Number(value)
        return Factor(symbols.index(base) if base.is_Symbol else from_sympy(base, symbols), power)

    def to_term(part: Any) -> Term:
        parts = _flatten_product(part)
        gain = math.prod(float(p) for p in parts if not p.free_symbols)
        return Term(Number(gain), [to_factor(p) for p in parts if p.free_symbols])

    return Sum([to_term(part) for part in sympy.Add.make_args(expression)])


def to_sympy(tree: Sum, symbols: Sequence[Any], digits: int = 15) -> Any:
    def from_number(number: Number) -> Any:
        if number.exact is not None:
            return number.exact.to_sympy()
        return sympy.Float(f"{number.value:.{digits}g}", digits + _GUARD_DIGITS)

    def from_factor(factor: Factor) -> Any:
        if isinstance(factor.base, int):
            base = symbols[factor.base]
        else:
            base = to_sympy(factor.base, symbols, digits)
        if factor.exponent is None:
            return getattr(sympy, factor.function)(base)
        return base ** from_number(factor.exponent)

    terms = [sympy.Mul(from_number(t.gain), *map(from_factor, t.factors)) for t in tree.terms]
    return sympy.Add(*terms)


def shortest_spelling(expression: Any, symbols: Sequence[Any], x: Array) -> Any:
    """Lets SymPy factor the expression. It may use that an input is positive on all of x."""
    length = sympy.count_ops(expression)
    if length > _MOST_OPERATIONS:
        return expression
    values = sympy.lambdify(symbols, expression, dummify=True)(*x.T)
    for spelling in sorted(_spellings(expression, symbols, x), key=sympy.count_ops):
        has_new_decimals = not spelling.atoms(sympy.Float) <= expression.atoms(sympy.Float)
        if sympy.count_ops(spelling) >= length or has_new_decimals:
            continue
        found = sympy.lambdify(symbols, spelling, dummify=True)(*x.T)
        slack = _SPELLING_TOLERANCE * np.abs(values).max()
        if np.allclose(found, values, rtol=_SPELLING_TOLERANCE, atol=slack):
            return spelling
    return expression


def _spellings(expression: Any, symbols: Sequence[Any], x: Array) -> list[Any]:
    positive = {
        symbol: sympy.Dummy(symbol.name, positive=True)
        for symbol, column in zip(symbols, x.T, strict=True)
        if (column > 0).all()
    }
    assumed = expression.xreplace(positive)
    spellings = [assumed.replace(lambda part: part.is_Add, _factor_out_simplest_term)]
    if not expression.has(sympy.Float):  # Factoring decimals would give longer ones.
        factored = sympy.factor(assumed, deep=True)
        spellings.append(sympy.factor_terms(assumed))
        spellings.append(factored)
        spellings.append(sympy.powsimp(sympy.powdenest(factored)))
    original = {dummy: symbol for symbol, dummy in positive.items()}
    return [spelling.xreplace(original) for spelling in spellings]


def _factor_out_simplest_term(total: Any) -> Any:
    """Writes c^2 - v^2 as c^2 (1 - v^2 / c^2), as in m / sqrt(1 - v^2 / c^2)."""
    coefficient, rest = min(total.args, key=sympy.count_ops).as_coeff_Mul()
    unit = abs(coefficient) * rest
    if not unit.is_positive:
        return total
    return unit * sympy.Add(*(term / unit for term in total.args))
