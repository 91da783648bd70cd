"""Formulas as a person writes them, steering, and `discover`."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
import torch

import kanops
from kanops import cli, interpret
from kanops.symbolic import simplify, sympy_conversion
from kanops.symbolic.expression import Inputs


def fitted(law, noise=0.0, rows=500):
    x = 2 * torch.rand(rows, 3, dtype=torch.float64) - 1
    y = law(*x.T).unsqueeze(1) + noise * torch.randn(rows, 1)
    model = kanops.KAN([3, 1], 8, bias=True, grid_eps=1, dtype=x.dtype)
    kanops.fit(model, x, y, steps=6, validation=0)
    return model, x, y


def test_constants_are_merged_and_snapped_and_an_idle_input_goes():
    model, x, y = fitted(lambda a, b, c: a**2 + torch.sin(torch.pi * b) / 2, noise=0.01)
    found = interpret.formula(interpret.symbolize(model, x, y), "abc", x=x, y=y)
    assert str(found[0]) == "a**2 + sin(pi*b)/2"
    values = sympy.lambdify(found.symbols, found[0])(*x.T.numpy())
    error = np.sqrt(np.mean((values - y[:, 0].numpy()) ** 2)) / float(y.std(correction=0))
    assert found.errors == [pytest.approx(error)]


def test_a_square_reads_as_one_with_no_data_given():
    layer, x = kanops.TaylorKANLinear(1, 1).double(), torch.linspace(-1, 1, 99).double()[:, None]
    layer.weight.data.copy_(torch.tensor([0.0, 0, 1]))
    assert str(interpret.formula(interpret.symbolize(layer, x), ["y"])[0]) == "y**2"


def test_a_curve_that_is_straight_within_the_noise_is_a_line():
    model, x, y = fitted(lambda a, b, c: -0.8 * a, noise=0.3)
    report = interpret.symbolize(model, x, y).report
    assert (report.functions, report.numeric) == ({"x": 1}, [])


def test_steering():
    model, x, y = fitted(lambda a, b, c: torch.tanh(2 * a) + b + c)
    ranked = interpret.suggest(model, x, edge := ("layers.0", 0, 0))
    assert ranked[0].function == "tanh" and ranked[0].r2 > 0.9999 and len(ranked) > 8
    symbolic = interpret.symbolize(model, x, y, fixed={edge: "sin", ("layers.0", 0, 2): "0"})
    found = interpret.formula(symbolic, "abc")[0]
    assert found.has(sympy.sin) and {s.name for s in found.free_symbols} == {"a", "b"}
    for wrong, cause in ((("layers.0", 1, 0), "no edge"), (("first", 0, 0), "no kanops layer")):
        with pytest.raises(ValueError, match=cause):
            interpret.symbolize(model, x, fixed={wrong: "x"})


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
    with pytest.raises(ValueError, match="at least 20"):
        interpret.discover([1, 2], [1, 2])


def test_the_command(tmp_path, capsys):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (60, 2)), columns=["mass", "speed"])
    frame = frame.assign(energy=frame.mass * frame.speed**2 / 2, label="run")
    frame.loc[3, "mass"] = np.nan
    frame.to_csv(file := tmp_path / "runs.csv", index=False)
    assert cli.main(["formula", str(file), "--target", "energy", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["formula"] == "mass*speed**2/2" and "1 row" in printed.err
    assert cli.main(["formula", str(file), "--target", "label"]) == 2
