import copy

import numpy as np
import pytest
import torch

from kanops import models
from kanops.forecast import protocol
from kanops.forecast.fitting import fit
from kanops.forecast.presets import PRESETS, preset
from kanops.forecast.training import Session, score
from kanops.interpret import prune
from kanops.models import baselines, signal

ENDS = (400, 500, 600)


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


@pytest.mark.parametrize("name", PRESETS)
def test_it_learns_and_no_future_value_leaks(name):
    values = seasonal()
    trained, benchmark = fitted(name, values)
    if name != "last-value":
        assert score(trained.model, benchmark.test, "mse")[0] < 0.7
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
        ("timekan", {"mlp": True}),
        ("rmok", {"top_k": 2}),
        ("mmk", {"experts": ["taylor"]}),
        ("cyclekan", {"correction": "mlp"}),
        ("cyclekan", {"experts": 4}),
    ],
)
def test_ablations(name, switch):
    (changed, benchmark), (usual, _) = (
        fitted(name, seasonal(), **switch),
        fitted(name, seasonal(), epochs=0),
    )
    assert changed.model.state_dict().keys() != usual.model.state_dict().keys()
    assert score(changed.model, benchmark.test, "mse")[0] < 0.7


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
