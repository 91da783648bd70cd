"""`kanops.fit` on tables."""

import pandas as pd
import pytest
import torch
from torch import nn

import kanops
from kanops import interpret


def samples(rows=400):
    x = 2 * torch.rand(rows, 2) - 1
    return x, torch.sin(3 * x[:, 0]) + x[:, 1] ** 2


@pytest.mark.parametrize(("optimizer", "steps", "error"), [("lbfgs", 5, 1e-4), ("adam", 60, 1e-2)])
def test_it_trains_and_refines(optimizer, steps, error):
    model, (x, y), state = kanops.KAN([2, 1]), samples(), torch.get_rng_state()
    history = kanops.fit(model, x, y, steps=steps, optimizer=optimizer, rate=0.05, grids=(3, 10))
    assert history.validation[history.best_step] == min(history.validation) < error
    assert model.grid_size == 10 and model.training and torch.equal(state, torch.get_rng_state())


def test_unscaled_data_in_their_own_units_through_checkpoints_and_formulas():
    model, (x, y) = kanops.KAN([2, 1]), samples()
    x, y = 300 + 20 * x, 5e4 + 1e3 * y
    kanops.fit(model, pd.DataFrame(x.numpy()), y.numpy(), steps=5)
    fresh = kanops.KAN([2, 1])
    fresh.load_state_dict(model.state_dict())
    assert (fresh(x)[:, 0] - y).std() < 20 and torch.equal(fresh(x), model(x))
    found = interpret.formula(interpret.symbolize(model, x))
    assert float(found[0].subs({"x0": 300, "x1": 310})) == pytest.approx(50250, abs=30)
    with pytest.warns(UserWarning, match="far from unit size"):
        kanops.fit(kanops.ChebyKANLinear(2, 1), x, y, steps=1)


def test_early_stopping_undoes_overfitting():
    model, x, y = kanops.KAN([2, 8, 1], 10), torch.rand(60, 2), torch.randn(60, 1)
    history = kanops.fit(model, x[:40], y[:40], validation=(x[40:], y[40:]), patience=2)
    assert len(history.train) == history.best_step + 3 and history.train[-1] < 0.5
    assert (model(x[40:]) - y[40:]).square().mean().item() == pytest.approx(min(history.validation))


def test_sparsity_reaches_the_first_layer():
    def live(sparsity):
        torch.manual_seed(0)
        model, x = kanops.KAN([3, 4, 1], bias=True), 2 * torch.rand(300, 3) - 1
        kanops.fit(
            model,
            x,
            x[:, 0] ** 2,
            optimizer="adam",
            steps=150,
            batch=64,
            patience=150,
            sparsity=sparsity,
        )
        return int((interpret.importance(model, x).edges["layers.0"][:, 1:] > 0.01).sum())

    assert live(1e-2) == 0 < live(0), "edges from the idle inputs"


def test_a_multiplication_node_learns_a_product_of_signed_inputs():
    model, x = kanops.KAN([2, [0, 1]], bias=True), 2 * torch.rand(300, 2) - 1
    assert min(kanops.fit(model, x, x.prod(1), steps=8).validation) < 1e-5


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (torch.zeros(9, 2), {}, "output's shape"),
        (torch.zeros(8), {}, "9 rows but y has 8"),
        (torch.full((9,), torch.nan), {}, "no NaN"),
        (torch.ones(9).long(), {"loss": "cross_entropy"}, "labels from 0 to 0"),
        (torch.zeros(9), {"validation": 1}, "validation must be"),
        (torch.zeros(9), {"optimizer": "sgd"}, "auto, lm, lbfgs, adam"),
    ],
)
def test_errors(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        kanops.fit(nn.Linear(2, 1), torch.rand(9, 2), y, **options)
