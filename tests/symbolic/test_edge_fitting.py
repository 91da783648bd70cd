import pytest
import torch
from support.networks import F64

from kanops.interpret.edge_curves import Curve
from kanops.symbolic.edge_fitting import fit_curves
from kanops.symbolic.edge_labels import label_curves
from kanops.symbolic.library import LIBRARY, resolve


@pytest.mark.parametrize("name", LIBRARY)
def test_each_function_is_recognised(name):
    x, function = torch.linspace(-1, 2, 48, **F64), LIBRARY[name]
    y = -3 * function.evaluate(1.2 * x + (1.8 if function.positive else -0.4)) + 5
    library = resolve(None, ())
    fits = fit_curves(y[None], torch.ones(1, 48), x[:1], x[-1:], library)
    a, b, c, d = fits.coefficients[0]
    assert library[fits.function[0]] is function
    torch.testing.assert_close(c * function.evaluate(a * x + b) + d, y, rtol=0, atol=1e-3)


def test_a_parabola_is_not_a_sliver_of_a_sine():
    x, library = torch.linspace(-2, 2, 48, **F64), resolve(None, ())
    y = 114 * torch.sin(0.02 * x - 4.7) - 114 + 1e-4 * torch.randn(100, 48)
    fits = fit_curves(y, torch.ones_like(y), x[:1].expand(100), x[-1:].expand(100), library)
    assert {library[n].name for n in fits.function} == {"x^2"}


def test_a_curve_that_nothing_fits_gets_the_closest_formula():
    x = torch.linspace(-3, 3, 33)
    y = (-x * x).exp() + 0.15 * torch.sin(9 * x)
    ((text, r2),) = label_curves([Curve("", 0, 0, x, y, torch.ones(33))])
    assert "gaussian" in text and 0.85 < r2 < 0.95
