import numpy as np
import pytest
import sympy
import torch
from support.fitted_networks import fitted

from kanops import interpret


def test_constants_are_merged_and_snapped_and_an_idle_input_goes():
    model, x, y = fitted(lambda a, b, c: a**2 + torch.sin(torch.pi * b) / 2, noise=0.01)
    found = interpret.formula(interpret.symbolize(model, x, y), "abc", x=x, y=y)
    assert str(found[0]) == "a**2 + sin(pi*b)/2"
    values = sympy.lambdify(found.symbols, found[0])(*x.T.numpy())
    error = np.sqrt(np.mean((values - y[:, 0].numpy()) ** 2)) / float(y.std(correction=0))
    assert found.errors == [pytest.approx(error)]
