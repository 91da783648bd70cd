import copy

import numpy as np
import pytest
import torch
from support.toy_series import ENDS, fitted, seasonal

from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import PRESETS, preset
from kanops.forecast.learning.training import Session, score
from kanops.forecast.papers import protocol

KANS = ("cyclekan", "rmok", "mmk", "itfkan", "timekan", "tkan", "mtkan")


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


@pytest.mark.parametrize("name", PRESETS)
def test_a_lone_spike_does_not_blow_up_the_forecast(name):
    """A spike on a flat line is the largest value that a normalised window can hold."""
    benchmark = protocol.long_term(seasonal(), ENDS, 96, 6)
    chosen = preset(name, 3).changed(epochs=3, steps_per_epoch=30, batch=16)
    model = fit(chosen, benchmark.task, 0, Session()).model
    spikes = torch.cat([torch.eye(96), -torch.eye(96)]).unsqueeze(-1).expand(-1, -1, 3)
    assert model(spikes, torch.zeros(192, dtype=torch.long)).abs().max() < 10
