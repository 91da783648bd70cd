"""`discover` finds a formula, or says that none fits."""

import numpy as np
import pandas as pd
import pytest
import sympy
import torch

from kanops import interpret


@pytest.mark.parametrize(
    ("text", "low"),
    [("a*b", -1), ("exp(b**2 + sin(pi*a))", -1), ("a**2/(2*b)", 299), ("b*sin(a)", 1)],
)
def test_discover(text, low):
    x, law = np.random.default_rng(0).uniform(low, low + 2, (400, 3)), sympy.sympify(text)
    y = sympy.lambdify(sympy.symbols("a b c"), law)(*x.T)
    found = interpret.discover(pd.DataFrame(x, columns=list("abc")), y, seconds=600)
    assert list(found) == [law] and found.fits and found.errors[0] < 1e-9
    assert found.candidates[0].size < found.candidates[-1].size


def test_it_says_when_nothing_fits():
    with pytest.warns(UserWarning, match="no formula fits"):
        found = interpret.discover(torch.rand(200, 2), torch.randn(200), seconds=1)
    assert not found.fits and not found[0].free_symbols
    with pytest.raises(ValueError, match="at least 4"):
        interpret.discover([1, 2], [1, 2])
