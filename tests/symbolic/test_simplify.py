import numpy as np
import pytest
import sympy

from kanops.symbolic import simplify, sympy_conversion
from kanops.symbolic.expression import Inputs


@pytest.mark.parametrize(
    "text",
    [
        "2.0*(3.0*a + 1.5)**2*sin(b + 7.0)",
        "exp(1.0 + 2.0*log(a + 1.0) - b)/sqrt(4.0*a**2)",
        "cos(2.0 - a)*Abs(-2.0*b - 1.0)",
    ],
)
def test_rewriting_keeps_the_values_and_the_slopes_are_right(text):
    symbols, x = sympy.symbols("a b"), np.random.default_rng(0).uniform(1, 2, (9, 2))
    tree, inputs = sympy_conversion.from_sympy(sympy.sympify(text), symbols), Inputs(x)
    simplify.simplify(tree, inputs)
    values, slopes = tree.evaluate(inputs)
    for expression in (sympy.sympify(text), sympy_conversion.to_sympy(tree, symbols)):
        np.testing.assert_allclose(values, sympy.lambdify(symbols, expression)(*x.T))
    for number, slope in slopes:
        number.value += 1e-7
        np.testing.assert_allclose(
            (tree.evaluate(inputs)[0] - values) / 1e-7, slope, rtol=1e-4, atol=1e-5
        )
        number.value -= 1e-7
