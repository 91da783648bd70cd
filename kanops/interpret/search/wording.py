"""Of the ways to write one formula, the shortest."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy

from kanops.interpret.search.tree import Array

_MOST_OPERATIONS = 40  # beyond which factoring can take minutes


def _forms(expression: Any) -> Iterator[Any]:
    yield sympy.factor_terms(expression)
    yield (factored := sympy.factor(expression, deep=True))
    yield sympy.powsimp(sympy.powdenest(factored))


def _over_common_factors(expression: Any) -> Any:
    """Takes out of each sum the powers that its first term has, as in m / sqrt(1 - v^2 / c^2)."""

    def relative(total: Any) -> Any:
        lead = min(total.args, key=sympy.count_ops).as_coeff_Mul()
        unit = abs(lead[0]) * lead[1]
        return (
            unit * sympy.Add(*(term / unit for term in total.args)) if unit.is_positive else total
        )

    return expression.replace(lambda part: part.is_Add, relative)


def shortest(expression: Any, symbols: Sequence[Any], x: Array) -> Any:
    """It may use that an input is positive on all of x."""
    if sympy.count_ops(expression) > _MOST_OPERATIONS:
        return expression
    signed = {
        symbol: sympy.Dummy(symbol.name, positive=True)
        for symbol, column in zip(symbols, x.T, strict=True)
        if (column > 0).all()
    }
    assumed, back = expression.xreplace(signed), {new: old for old, new in signed.items()}
    forms = [_over_common_factors(assumed)]
    if not expression.has(sympy.Float):  # factoring decimals would give longer ones
        forms += _forms(assumed)
    values = sympy.lambdify(symbols, expression, dummify=True)(*x.T)
    for form in sorted((f.xreplace(back) for f in forms), key=sympy.count_ops):
        plainer = sympy.count_ops(form) < sympy.count_ops(expression)
        if plainer and form.atoms(sympy.Float) <= expression.atoms(sympy.Float):
            found = sympy.lambdify(symbols, form, dummify=True)(*x.T)
            if np.allclose(found, values, 1e-9, 1e-9 * np.abs(values).max()):
                return form
    return expression
