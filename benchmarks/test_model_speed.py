"""Whole training steps, optimiser included, at batch 64 with 7 channels and look-back 96."""

import copy
from importlib.util import find_spec

import pytest
import torch
from hosts import Hosted
from timing import Contestant

import kanops
from kanops import models
from kanops.forecast.learning.presets import preset

needs_host = pytest.mark.skipif(not find_spec("neuralforecast"), reason="needs neuralforecast")
pytestmark = pytest.mark.filterwarnings("ignore")


def training(name, role, model, device, batch=64):
    model = model.to(device).train()
    x, y = (
        torch.randn(batch, steps, model.channels, device=device) for steps in (96, model.horizon)
    )
    start = torch.arange(batch, device=device)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)

    def finish(forecast):
        optimizer.zero_grad()
        (torch.nn.functional.mse_loss(forecast, y) + model.penalty()).backward()
        optimizer.step()

    return Contestant(name, role, batch, lambda: model(x, start), finish)


def inference(name, role, model, device):
    model, x = model.to(device).eval(), torch.randn(1, 96, model.channels, device=device)
    start = torch.zeros(1, dtype=torch.int64, device=device)
    return Contestant(name, role, 1, lambda: model(x, start), None)


@needs_host
@pytest.mark.full
def test_rmok(race, device):
    theirs, compiled = Hosted(96, 96, 7, "RMoK"), Hosted(96, 96, 7, "RMoK")
    compiled.compile(dynamic=False)
    experts = [kanops.convert(expert) for expert in theirs.host.experts[:3]]
    ours = models.RMoK(96, 96, 7)
    ours.mixture = kanops.MixtureOfKAN(96, 96, [*experts, "linear"], top_k=4, noisy=False)
    entries = [
        ("kanops, the same experts", "ours", ours),
        ("neuralforecast", "peer", theirs),
        ("neuralforecast, compiled", "other", compiled),
        ("neuralforecast, accelerated", "other", kanops.accelerate(copy.deepcopy(theirs))),
    ]
    race("RMoK step, 96 → 96", [training(*entry, device) for entry in entries])


@needs_host
def test_accelerated_kan(race, device):
    class Univariate(torch.nn.Module):
        channels, horizon = 1, 96

        def __init__(self):
            super().__init__()
            self.host = pytest.importorskip("neuralforecast.models").KAN(h=96, input_size=96)

        def forward(self, x, start):
            return self.host(
                {"insample_y": x, "futr_exog": None, "hist_exog": None, "stat_exog": None}
            )

        def penalty(self):
            return 0

    entries = [
        ("neuralforecast, accelerated", "ours", kanops.accelerate(Univariate())),
        ("neuralforecast", "peer", Univariate()),
    ]
    race(
        "neuralforecast's KAN step, 448 windows",
        [training(*entry, device, batch=448) for entry in entries],
    )


@pytest.mark.parametrize("mode", [training, inference])
def test_models(race, device, mode):
    entries = []
    for name in ("mmk", "rmok", "itfkan", "timekan", "cyclekan", "tkan", "mtkan", "dlinear"):
        chosen = preset(name, 7)
        model = chosen.model(96, 720, 7, **chosen.settings)
        entries.append((type(model).__name__, "other" if entries else "ours", model))
    if find_spec("neuralforecast"):
        entries.append(("iTransformer", "peer", Hosted(96, 720, 7, options={"d_ff": 512})))
    contestants = [
        mode(
            f"{name}, {sum(p.numel() for p in model.parameters()) / 1e3:,.0f} K",
            role,
            model,
            device,
        )
        for name, role, model in entries
    ]
    race(f"Models, {mode.__name__}, 96 → 720", contestants)
