"""`discover` finds a formula, or says that none fits."""

import numpy as np
import pandas as pd
import pytest
import sympy
import torch

from kanops import interpret
from kanops.symbolic import search
from kanops.symbolic.expression import Inputs
from kanops.symbolic.imitation import find_imitation, take_exponential_limit
from kanops.symbolic.sympy_conversion import from_sympy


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


def decades(*ranges, rows=300):
    random = np.random.default_rng(0)
    x = np.stack([np.exp(random.uniform(*np.log(ends), rows)) for ends in ranges], 1)
    return x, 1 + 0.02 * random.normal(size=rows)


@pytest.fixture
def little_patience(monkeypatch):
    """The first guesses find these laws. Counting trials keeps the test off the clock."""
    for name in ("_PATIENCE", "_PATIENCE_WITH_AN_IMITATION"):
        monkeypatch.setattr(search, name, 120)


@pytest.mark.usefixtures("little_patience")
@pytest.mark.parametrize(
    ("text", "ranges"),
    [
        ("6.674e-11*a*b/c**2", [(1e20, 1e30), (1e18, 1e26), (1e7, 1e12)]),
        ("8.99e9*a**2/b**2", [(1e-19, 1e-17), (1e-10, 1e-8)]),
        ("0.005*a**-1.25*exp(-a)", [(0.001, 8)]),
    ],
)
def test_relative_noise_over_decades(text, ranges):
    (x, noise), names = decades(*ranges), "abc"[: len(ranges)]
    y = sympy.lambdify(list(names), text)(*x.T)
    found = interpret.discover(x, y * noise, names, seconds=600)
    assert found.fits and found.noise == "relative"
    np.testing.assert_allclose(sympy.lambdify(found.symbols, found[0])(*x.T), y, rtol=0.02)


@pytest.mark.usefixtures("little_patience")
def test_error_bars_weigh_the_rows_and_judge_the_fit():
    (x, noise), sigma = decades((1, 3)), np.tile([0.01, 30.0], 150)
    y = 2 * x[:, 0] ** 2 + sigma * (noise - 1) / 0.02
    found = interpret.discover(x, y, "a", sigma=sigma, seconds=600)
    assert (str(found[0]), found.fits, found.noise) == ("2*a**2", True, "given")
    with pytest.warns(UserWarning, match="misses by .* error bars"):
        interpret.discover(x, y, sigma=sigma / 3, seconds=600)
    with pytest.raises(ValueError, match="one for each of the 300 rows"):
        interpret.discover(x, y, sigma=-sigma)


@pytest.mark.usefixtures("little_patience")
def test_a_close_formula_whose_residuals_have_structure_is_not_claimed():
    x, noise = decades((1, 3))
    y = 5 * x[:, 0] + 0.05 * np.sign(np.sin(9 * x[:, 0] ** 3)) + (noise - 1) / 4
    with pytest.warns(UserWarning, match="still follow the inputs"):
        assert interpret.discover(x, y, seconds=600).errors[0] < 0.03


@pytest.mark.usefixtures("little_patience")
def test_eight_planets_give_keplers_law_and_eight_random_numbers_none():
    axis = [0.3871, 0.7233, 1.0, 1.5237, 5.2026, 9.5549, 19.218, 30.110]
    years = [0.2408, 0.6152, 1.0, 1.8808, 11.862, 29.457, 84.020, 164.77]
    found = interpret.discover(axis, years, ["a"], seconds=600)
    assert str(found[0]) == "a**(3/2)" and found.fits
    with pytest.warns(UserWarning, match="no formula fits"):
        interpret.discover(axis, np.random.default_rng(0).normal(size=8), seconds=600)


def test_complex_data_are_refused_and_names_stay_text():
    x = np.linspace(1, 3, 50)
    for y in (x + 1j, torch.tensor(x + 1j)):
        with pytest.raises(TypeError, match="y is complex"):
            interpret.discover(x, y)
    assert interpret.discover(x, 2 * x, ["rh_%"]).latex() == [r"2 \text{rh\_\%}"]


@pytest.mark.parametrize("text", ["(2 - a/500)**40", "(b**2 + a/900)**(-30)*b**60"])
def test_a_high_power_of_a_sum_is_doubted_and_tried_as_an_exponential(text):
    tree = from_sympy(sympy.sympify(text), sympy.symbols("a b"))
    limit, x = take_exponential_limit(tree), Inputs(decades((1, 2), (1, 2))[0])
    assert find_imitation(tree) and "exp" in [factor.function for factor in limit.all_factors()]
    np.testing.assert_allclose(limit.values(x), tree.values(x), rtol=1e-3)
