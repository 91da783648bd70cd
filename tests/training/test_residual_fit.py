import pytest
import torch
from torch import nn

import kanops


def derivative(y, t):
    return torch.autograd.grad(y.sum(), t, create_graph=True)[0]


def decay(u, t):
    return derivative(u(t), t) + u(t), u(t[:1]) - 1


@pytest.mark.parametrize(("optimizer", "error"), [("auto", 1e-3), ("lbfgs", 1e-2), ("adam", 0.05)])
def test_an_equation_outside_the_first_grid(optimizer, error):
    u, t = kanops.KAN([1, 1], 8), torch.linspace(0, 4, 60).unsqueeze(1)
    state = torch.get_rng_state()
    history = kanops.fit_residuals(u, decay, t, optimizer=optimizer, steps=20, rate=0.05)
    assert (u(t) - torch.exp(-t)).abs().max() < error
    assert history.train[history.best_step] == min(history.train) and not t.requires_grad
    assert torch.equal(state, torch.get_rng_state())


def test_an_unknown_coefficient_is_found_with_the_solution():
    class Unknowns(nn.Module):
        def __init__(self):
            super().__init__()
            self.u, self.rate = kanops.ChebyKANLinear(1, 1, 7), nn.Parameter(torch.tensor(0.5))

    def residuals(model, points):
        t, seen = points["inner"], points["seen"]
        u = model.u(t)
        return derivative(u, t) + model.rate * u, model.u(seen) - torch.exp(-2 * seen)

    model, t = Unknowns().double(), torch.linspace(0, 1, 40).double().unsqueeze(1)
    history = kanops.fit_residuals(model, residuals, {"inner": t, "seen": t[::13]}, tolerance=1e-3)
    assert model.rate.item() == pytest.approx(2, abs=0.01)
    assert history.train[-2] > 1e-6 >= history.train[-1]


@pytest.mark.parametrize(
    ("residuals", "error", "message"),
    [
        (lambda u, t: None, TypeError, "must return a real tensor"),
        (lambda u, t: u(t) / 0, ValueError, "not all finite"),
        (lambda u, t: torch.autograd.grad(u(t).sum(), t)[0], ValueError, "create_graph=True"),
    ],
)
def test_bad_residuals(residuals, error, message):
    with pytest.raises(error, match=message):
        kanops.fit_residuals(kanops.KAN([1, 1]), residuals, torch.rand(5, 1))
