import copy
from pathlib import Path

import numpy as np
import pytest
import torch

from kanops import models
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import PRESETS, preset
from kanops.forecast.learning.training import Session, score
from kanops.forecast.papers import protocol
from kanops.interpret import prune
from kanops.models import baselines, signal

ENDS = (400, 500, 600)
KANS = ("cyclekan", "rmok", "mmk", "itfkan", "timekan", "tkan", "mtkan")


def seasonal(rows=600, channels=3):
    steps = np.arange(rows)[:, None]
    noise = np.random.default_rng(0).normal(size=(rows, channels))
    return np.sin(2 * np.pi * steps / 12 + np.arange(channels)) + 0.2 * noise


def fitted(name, values, **changes):
    benchmark = protocol.long_term(values, ENDS, 24, 6)
    chosen = preset(name, 3).changed(**{"epochs": 2, "steps_per_epoch": 20, "batch": 16} | changes)
    if chosen.recipe.optimizer == "lbfgs":
        chosen = chosen.changed(batch=400)
    return fit(chosen, benchmark.task, 0, Session()), benchmark


@pytest.mark.parametrize("name", sorted(PRESETS.keys() - {"last-value"}))
def test_it_learns_a_season_to_near_the_noise(name):
    """The noise's variance is 0.074, and seasonal naive's error twice that."""
    trained, benchmark = fitted(name, seasonal(), epochs=6, steps_per_epoch=30)
    assert score(trained.model, benchmark.test, "mse")[0] < (0.18 if "naive" in name else 0.14)


def chaotic():
    """The logistic map: each value decides the next, and is uncorrelated with it."""
    values = [0.3]
    while len(values) < 3000:
        values.append(3.9999 * values[-1] * (1 - values[-1]))
    return protocol.long_term(np.array(values)[:, None], (2000, 2500, 3000), 24, 1)


@pytest.mark.parametrize("name", ["linear", *KANS])
def test_a_kan_learns_what_no_linear_model_can(name):
    benchmark, chosen = chaotic(), preset(name, 1)
    if chosen.recipe.optimizer != "lbfgs":
        chosen = chosen.changed(epochs=5, steps_per_epoch=60, batch=32, rate=1e-2, averaging=0.9)
    if name == "cyclekan":  # on a short series it holds its correction back on purpose
        chosen = chosen.changed(shrinkage=0.0, dropout=0.0)
    error = score(fit(chosen, benchmark.task, 0, Session()).model, benchmark.test, "mse")[0]
    assert error > 0.9 if name == "linear" else error < 0.5, error


@pytest.mark.parametrize("name", PRESETS)
def test_no_future_value_leaks(name):
    values = seasonal()
    trained, benchmark = fitted(name, values)
    values[ENDS[1] :] = 1000 + 50 * values[ENDS[1] :]
    twin, altered = fitted(name, values)
    assert twin.settings == trained.settings
    torch.testing.assert_close(twin.model.state_dict(), trained.model.state_dict(), rtol=0, atol=0)
    assert torch.equal(altered.test[:1].x, benchmark.test[:1].x)


@pytest.mark.parametrize("name", PRESETS)
def test_batch_independence_parts_and_gradients(name):
    trained, benchmark = fitted(name, seasonal(), epochs=1, prune_below=0)
    model, batch = trained.model, benchmark.test[:9]
    forecast = model(batch.x, batch.start)
    assert forecast.shape == (9, 6, 3)
    torch.testing.assert_close(
        model(batch.x[4:5], batch.start[4:5]), forecast[4:5], rtol=1e-4, atol=1e-5
    )
    torch.testing.assert_close(sum(model.parts(batch.x, batch.start).values()), forecast)
    with pytest.raises(ValueError, match=r"\(batch, 24, 3\)"):
        model(batch.x.mT)
    if list(model.parameters()):
        for parameter in model.parameters():  # off the zeros that some layers start at
            parameter.data.add_(0.01 * torch.randn_like(parameter))
        (
            (model.train()(batch.x, batch.start) - batch.y).square().mean() + model.penalty()
        ).backward()
        assert [n for n, p in model.named_parameters() if p.grad is None or not p.grad.any()] == []
        copy.deepcopy(model)


@pytest.mark.parametrize(
    ("name", "switch"),
    [
        ("itfkan", {"inject": False}),
        ("itfkan", {"time_frequency": False}),
        ("itfkan", {"inject": "trend"}),
        ("itfkan", {"time_frequency": "frequency"}),
        ("timekan", {"mlp": "equal"}),
        ("timekan", {"skip": False}),
        ("mmk", {"residual": False}),
        ("rmok", {"top_k": 2}),
        ("mmk", {"experts": ["taylor"]}),
        ("cyclekan", {"correction": "mlp"}),
        ("cyclekan", {"experts": 4}),
    ],
)
def test_ablations(name, switch):
    (changed, benchmark), (usual, _) = (
        fitted(name, seasonal(), epochs=4, steps_per_epoch=30, **switch),
        fitted(name, seasonal(), epochs=0),
    )
    shapes = [{n: t.shape for n, t in f.model.state_dict().items()} for f in (changed, usual)]
    assert shapes[0] != shapes[1]
    assert score(changed.model, benchmark.test, "mse")[0] < 0.15


def test_itfkan_is_pruned_and_its_formulas_show_the_trend_and_the_periods():
    steps = np.arange(1500.0)[:, None]
    values = 0.02 * steps + np.sin(2 * np.pi * steps / 12) + 0.6 * np.sin(2 * np.pi * steps / 8)
    values += 0.4 * np.random.default_rng(0).normal(size=values.shape)
    benchmark = protocol.long_term(values, (1000, 1250, 1500), 48, 48)
    chosen = preset("itfkan", 1).changed(epochs=6, steps_per_epoch=80, sparsity_weight=1e-4)
    model, x = fit(chosen, benchmark.task, 0, Session()).model, benchmark.test[:8].x
    before = score(model, benchmark.test, "mse")[0]
    rows = prune(model, x, 5e-4, score="coefficients").rows
    assert 0.01 < sum(r.preserved for r in rows) / sum(r.total for r in rows) < 0.7
    assert score(model, benchmark.test, "mse")[0] < 1.02 * before
    (found,) = model.formulas(x)
    unit = values[:1000].std()
    assert found["trend"].terms["t"] * unit == pytest.approx(0.02, rel=0.25)
    assert {term[4:] for term in found["seasonal"].terms if term} == {"2πt/12)", "2πt/8)"}


def test_timekan_has_an_mlp_twin_of_its_size():
    kan, mlp = (
        sum(p.numel() for p in models.TimeKAN(96, 96, 7, mlp=m).parameters())
        for m in (False, "equal")
    )
    assert mlp == pytest.approx(kan, rel=0.05)


def test_tkans_grids_follow_the_data():
    moved, fixed = (fitted("tkan", seasonal(), grid_epochs=n)[0].model for n in (5, 0))
    start = models.TKAN(24, 6, 3).kan.layers[0].grid
    assert torch.equal(fixed.kan.layers[0].grid, start)
    assert not torch.allclose(moved.kan.layers[0].grid, start, atol=0.1)


def test_two_ranks_agree_on_batch_norm(torchrun):
    assert torchrun(Path(__file__).parents[1] / "two_rank_training.py").stdout.count("agree") == 2


def test_revin_undoes_itself():
    revin, x = models.RevIN(3), 5 + 3 * torch.randn(2, 3, 20)
    revin.weight.data.uniform_(0.5, 2), revin.bias.data.normal_()
    values, level, scale = revin(x)
    torch.testing.assert_close(level + scale * values, x)
    torch.testing.assert_close(values.mean(-1), revin.bias.T.expand(2, 3))


def test_itfkan_has_the_edges_of_the_papers_table_2():
    totals = {
        row.layer: row.total
        for row in prune(models.ITFKAN(96, 96, 1, width=2), torch.randn(4, 96, 1)).rows
    }
    assert [
        totals[f"{kan}_kan.{layer}"]
        for kan in ("trend", "seasonal")
        for layer in ("first", "second")
    ] == [8928, 9216, 8736, 9216]
    assert totals["tf_kan.kan"] == 1377


def test_itfkan_time_frequency_matrix_is_equation_11():
    patches = torch.randn(17)
    shares = (patches @ models.ITFKAN(96, 96, 1).tf_kan.waves).view(17, 9)
    turns = torch.exp(2j * torch.pi * torch.arange(17).unsqueeze(1) * torch.arange(9) / 17)
    torch.testing.assert_close(
        shares, (torch.fft.rfft(patches, norm="ortho") * turns).real, rtol=0, atol=1e-4
    )


def test_tkan_has_the_papers_widths():
    for model, widths in (
        (models.TKAN(84, 21, 14), [(84, 5), (5, 21)]),
        (models.MTKAN(84, 21, 14), [(420, 5), (5, 105)]),
    ):
        assert [(layer.in_features, layer.out_features) for layer in model.kan.layers] == widths


def test_tkan_is_pruned_between_its_two_trainings():
    assert (fitted("tkan", seasonal())[0].model.kan.layers[0].edge_mask == 0).any()


def test_pre_sampling_keeps_the_first_loss_near_a_linear_models():
    series = torch.distributions.StudentT(2.5).sample((3000, 3))
    x, y = series.unfold(0, 120, 12).mT.split([96, 24], 1)
    for seed in range(10):
        torch.manual_seed(seed)
        model = models.MMK(96, 24, 3)
        model.initialize(x, y, torch.zeros(len(x)))
        ratio = (model(x) - y).square().mean() / (
            baselines.Linear(96, 24, 3)(x) - y
        ).square().mean()
        assert 0.7 < ratio < 1.3


def test_pre_sampling_gives_each_expert_a_third_of_its_inputs_variance():
    x = torch.distributions.StudentT(2.5).sample((2000, 96, 1))
    for pre_sampling in (True, False):
        model = models.MMK(96, 200, 1, hidden=[], pre_sampling=pre_sampling)
        model.initialize(x, x, torch.zeros(len(x)))
        rows = model.revin(x[..., 0].unsqueeze(1)).values[:, 0]
        shares = [float(expert(rows).var().detach()) for expert in model.head.experts]
        assert (shares == pytest.approx([1 / 3] * 4, rel=0.15)) == pre_sampling


@pytest.mark.parametrize("name", PRESETS)
def test_a_lone_spike_does_not_blow_up_the_forecast(name):
    """A spike on a flat line is the largest value that a normalised window can hold."""
    benchmark = protocol.long_term(seasonal(), ENDS, 96, 6)
    chosen = preset(name, 3).changed(epochs=3, steps_per_epoch=30, batch=16)
    model = fit(chosen, benchmark.task, 0, Session()).model
    spikes = torch.cat([torch.eye(96), -torch.eye(96)]).unsqueeze(-1).expand(-1, -1, 3)
    assert model(spikes, torch.zeros(192, dtype=torch.long)).abs().max() < 10


def test_periods_are_found_and_not_invented():
    steps = torch.arange(6000.0).unsqueeze(1)
    walk = torch.randn(6000, 2).cumsum(0)
    assert signal.find_periods(walk) == signal.find_periods(torch.ones(99, 1)) == []
    cycles = 3 * torch.sin(2 * torch.pi * steps / 24) + (steps % 7 == 0)
    assert sorted(signal.find_periods(0.3 * walk + cycles)) == [7, 24]


def test_cyclekan_starts_at_least_squares_with_an_mlp_twin_of_its_size():
    trained, benchmark = fitted("cyclekan", seasonal(), epochs=0)
    assert (
        trained.settings["periods"] == [12] and score(trained.model, benchmark.test, "mse")[0] < 0.1
    )
    kan, mlp = (
        sum(p.numel() for p in models.CycleKAN(96, 336, 7, correction=c).parameters())
        for c in ("kan", "mlp")
    )
    assert mlp == pytest.approx(kan, rel=0.01)
