"""The Jacobian, against one backward pass for each residual."""

import pytest
import torch
from harness import make
from torch import nn

import kanops
from kanops.training.jacobian import Jacobian
from kanops.training.objective import ResidualObjective, join_residuals


def slope(u, x):
    return torch.autograd.grad(u(x).sum(), x, create_graph=True)[0]


def with_boundary(u, x):
    return {"inner": slope(u, x)[:, 0] * x[:, 1].relu(), "edge": u(x[:2])}


def joined_and_periodic(u, x):
    return torch.cat([u(x)[:, 0].flip(0), u(x[:2])[:, 1] - u(-x[:2])[:, 1]])


def tied():
    layer = make("spline", 2, 2)
    return nn.Sequential(layer, layer)


def partly_frozen():
    model = kanops.KAN([2, [1, 1], 2], bias=True)
    model.layers[0].spline_weight.requires_grad_(False)
    return model


# Each model has the count of numbers that need a backward pass of their own.
MODELS = {
    "splines": (lambda: kanops.KAN([2, 3, 2], bias=True), 0),
    "other-bases": (lambda: nn.Sequential(make("fourier", 2, 2), make("rbf", 2, 2)), 0),
    "mlp": (lambda: nn.Sequential(nn.Linear(2, 3), nn.PReLU(), nn.Linear(3, 2)), 1),
    "wavelets": (lambda: nn.Sequential(make("dog", 2, 1), make("cheby", 1, 2)), 7),
    "tied": (tied, 0),
    "partly-frozen": (partly_frozen, 15),
}
# Each says whether every row bears on one residual of a column, and on nothing else.
RESIDUALS = {
    "table": (lambda u, x: u(x) - x, True),
    "boundary": (with_boundary, True),
    "joined": (joined_and_periodic, True),
    "mean": (lambda u, x: (u(x), u(x).square().mean()), True),
    "differences": (lambda u, x: u(x)[:, 0].diff(), False),
    "weights": (lambda u, x: (u(x), sum(p.square().sum() for p in u.parameters())), False),
}


def assert_is_right(jacobian):
    residuals = join_residuals(jacobian.objective.residuals())
    options = {"retain_graph": True, "materialize_grads": True}
    rows = [torch.autograd.grad(value, jacobian.parameters, **options) for value in residuals]
    expected = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])
    torch.testing.assert_close(jacobian.compute(), (residuals.detach(), expected))


@pytest.mark.parametrize(
    ("model", "residuals"),
    [*((name, "boundary") for name in MODELS), *(("splines", name) for name in RESIDUALS)],
)
def test_it_is_right_and_quick_where_it_can_be(model, residuals):
    (build, untapped), (function, goes_by_rows) = MODELS[model], RESIDUALS[residuals]
    jacobian = Jacobian(ResidualObjective(build().double(), function, torch.randn(6, 2).double()))
    assert_is_right(jacobian)
    assert sum(p.numel() for p in jacobian.untapped) == (
        untapped if goes_by_rows else jacobian.width
    )


def test_a_row_that_comes_to_life():
    gains, points = torch.tensor([1.0, 0, 1]).double(), torch.randn(3, 2).double()
    model = kanops.KAN([2, 1]).double()
    jacobian = Jacobian(ResidualObjective(model, lambda u, x: gains * u(x)[:, 0], points))
    gains[1] = 2
    assert_is_right(jacobian)
