import numpy as np
import pytest
import sympy

from kanops.symbolic import sympy_conversion


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_a_shorter_spelling_must_have_the_same_values_at_any_size(size, monkeypatch):
    a, b = sympy.symbols("a b")
    x = size * np.array([[1.0, 2], [3, 1]])
    monkeypatch.setattr(sympy_conversion, "_spellings", lambda *_: [a])
    assert sympy_conversion.shortest_spelling(a + b, [a, b], x) == a + b


def test_a_product_within_a_product():
    a = sympy.Symbol("a")
    nested = sympy.Mul(2, sympy.Mul(3, sympy.exp(a), evaluate=False), evaluate=False)
    tree = sympy_conversion.from_sympy(nested, [a])
    assert float(sympy_conversion.to_sympy(tree, [a]).subs(a, 0)) == 6
