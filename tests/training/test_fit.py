"""`kanops.fit` on tables."""

import copy
import warnings

import pandas as pd
import pytest
import torch
from torch import nn

import kanops
from kanops import interpret


def samples(rows=400):
    x = 2 * torch.rand(rows, 2) - 1
    return x, torch.sin(3 * x[:, 0]) + x[:, 1] ** 2


@pytest.mark.parametrize(
    ("optimizer", "steps", "error"), [("lbfgs", 5, 1e-4), ("adam", 60, 1e-2), ("lm", 5, 1e-6)]
)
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
    options = {"validation": (x[40:], y[40:]), "patience": 2, "optimizer": "lbfgs"}
    with pytest.warns(UserWarning, match="no better than a constant"):
        history = kanops.fit(model, x[:40], y[:40], **options)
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
        (torch.zeros(9), {"optimizer": "lm", "sparsity": 0.1}, "with no sparsity"),
        (torch.zeros(9), {"scale": True}, "is for a kanops.KAN"),
        (torch.full((9,), 1e-60, dtype=torch.float64), {}, "beyond the range"),
    ],
)
def test_errors(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        kanops.fit(nn.Linear(2, 1), torch.rand(9, 2), y, **options)


def bump(x):
    return torch.exp(torch.sin(torch.pi * x[:, :1]) + x[:, 1:] ** 2)


@torch.no_grad()
def relative_error(model, x, y):
    y = y.double().view(len(x), -1)
    return float(((model(x).double() - y).square().mean(0).sqrt() / y.std(0)).max())


def fit_quietly(model, x, y, **options):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return kanops.fit(model, x, y, **options)


@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_accurate_from_any_start(seed):
    torch.manual_seed(seed)
    model, x, fresh = kanops.KAN([2, 1, 1]), samples(1000)[0], 0.95 * samples()[0]
    fit_quietly(model, x, bump(x))
    assert relative_error(model, fresh, bump(fresh)) < 5e-4


def test_a_coarse_grid_is_refined_or_else_named():
    model, x = kanops.KAN([1, 1]), 2 * torch.rand(1000, 1) - 1
    y = torch.special.bessel_j0(20 * x)
    with pytest.warns(UserWarning, match="still follow x.*finer grids"):
        kanops.fit(model, x, y, grids=[5])
    assert model.grid_size == 5
    fit_quietly(model, x, y)
    assert relative_error(model, x, y) < 1e-3


def test_noise_is_neither_fitted_nor_warned_of():
    model, (x, y), fresh = kanops.KAN([2, 3, 1]), samples(), samples()
    fit_quietly(model, x, y + 0.3 * torch.randn(len(y)))
    assert model.grid_size == 5 and relative_error(model, *fresh) < 0.15


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
@pytest.mark.parametrize("sizes", [(1e-30, 1e-30), (1e20, 1e20), (1e4, 1e-2)], ids=str)
def test_each_output_is_learnt_at_any_size(sizes, optimizer):
    model, (x, y) = kanops.KAN([2, 2]), samples()
    y = torch.stack([y, torch.cos(3 * x[:, 1])], 1) * torch.tensor(sizes)
    history = fit_quietly(model, x, y, optimizer=optimizer, steps=6)
    assert relative_error(model, x, y) < 0.02 and 0 < min(history.train) < float("inf")


def test_a_callers_loss_gets_a_scaling_only_where_that_helps():
    (x, y), options = samples(), {"steps": 6}
    model, large = kanops.KAN([2, 1]), 3e4 + 1e3 * y
    fit_quietly(model, 5000 + 100 * x, large, loss=nn.SmoothL1Loss(), **options)
    assert relative_error(model, 5000 + 100 * x, large) < 0.02
    model = kanops.KAN([2, 1])
    fit_quietly(model, x, (3 + y).exp(), loss=nn.PoissonNLLLoss(), **options)
    assert model.output_scaling is None and relative_error(model, x, 3 + y) < 0.02


def test_a_loaded_model_is_rescaled_only_when_asked():
    trained, model, (x, y) = kanops.KAN([2, 1]), kanops.KAN([2, 1]), samples()
    kanops.fit(trained, x, y, steps=2, grids=[5])
    model.load_state_dict(trained.state_dict())
    idle = {"steps": 1, "optimizer": "adam", "rate": 1e-9, "update_grids": False}
    with pytest.warns(UserWarning) as caught:
        kanops.fit(model, x, y + 50, **idle)
    assert "y is far from unit size" in str(caught[0].message)
    torch.testing.assert_close(model(x), trained(x))
    fit_quietly(model, x, y + 50, scale=True, steps=3)
    assert model.output_scaling is not None


def test_a_frozen_layer_is_left_alone():
    model, (x, y) = kanops.KAN([2, 3, 1]), samples()
    kanops.fit(model, x, y, steps=3, grids=[5])
    frozen = model.layers[0].requires_grad_(False)
    before = copy.deepcopy(frozen.state_dict())
    kanops.fit(model, x / 2, y, steps=3)
    torch.testing.assert_close(frozen.state_dict(), before, rtol=0, atol=0)


def test_lbfgs_starts_gently_on_a_table_that_one_step_would_overfit():
    model, x = kanops.KAN([30, 5, 2]), torch.randn(150, 30)
    labels = (x[:, :3].sum(1) + torch.randn(150) / 2 > 0).long()
    history = fit_quietly(model, x, labels, loss="cross_entropy", patience=2)
    assert history.best_step > 0


@pytest.mark.filterwarnings("ignore:the fit is poor")
@pytest.mark.parametrize(
    ("build", "needed"),
    [
        (lambda: nn.Sequential(nn.Linear(2, 1), nn.Dropout()), "no dropout"),
        (lambda: nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1)), "BatchNorm"),
        (lambda: kanops.KAN([2, 1]).bfloat16(), "float32"),
    ],
)
def test_what_marquardt_cannot_take_goes_to_lbfgs(build, needed):
    with pytest.raises(ValueError, match=needed):
        kanops.fit(build(), *samples(), optimizer="lm")
    assert len(kanops.fit(build(), *samples(), steps=2).train) == 3


def test_a_symbolic_network_trains_on():
    model, (x, y) = kanops.KAN([2, 1]), samples()
    kanops.fit(model, x, y, steps=3, grids=[8])
    symbolic = interpret.symbolize(model, x)
    assert min(kanops.fit(symbolic, x, 1.1 * y, steps=3).validation) < 1e-5
