"""Every public entry point once on a GPU and, where it needs no Triton, on Apple's.

Whatever trains runs on the plain back end, since Triton's interpreter is slow.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from harness import FAMILIES, make
from support import foreign_layers, unknown_layers
from torch import nn
from watchers import assert_matches_reference, kernels_of

import kanops
from kanops import interpret
from kanops.estimators import KANClassifier, KANRegressor
from kanops.forecast import Forecaster, detect_drift
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.report.page import write_report

SEASONS = np.sin(np.arange(130) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.1, 130)


@pytest.fixture(params=["cuda:1", "mps:0"])
def device(request):
    with kanops.backend("plain"):
        yield request.param


@pytest.mark.parametrize("name", FAMILIES)
def test_layers_on_the_second_gpu(name):
    module, x = make(name, 2, 2).to("cuda:1"), torch.randn(3, 2).to("cuda:1")
    with kanops.backend("triton"):
        assert kernels_of(lambda: module(x).sum().backward())
        assert_matches_reference(module, x, module(x))


@pytest.mark.parametrize("build", [lambda: kanops.RationalKANLinear(4, 2, 2), unknown_layers.Sines])
def test_rational_and_recognised_layers_pass_their_self_checks(build):
    module, x = build(), torch.randn(3, 4)
    expected = torch.autograd.grad(module(x).sum(), list(module.parameters()))
    module = kanops.accelerate(module.to("cuda:1"))
    assert kernels_of(lambda: module(x.to("cuda:1")).sum().backward())
    torch.testing.assert_close([p.grad.cpu() for p in module.parameters()], list(expected))


@pytest.mark.parametrize("basis", ["spline", "wavelet"])
def test_convolutions(device, basis):
    for dimensions, kind in enumerate((kanops.KANConv1d, kanops.KANConv2d, kanops.KANConv3d), 1):
        conv, x = kind(2, 2, 2, basis=basis).to(device), torch.randn(2, 2, *[3] * dimensions)
        x = x.to(device)
        if basis == "spline":
            conv.update_grid(x)
            conv.refine(7)
        conv(x).sum().backward()
        assert_matches_reference(conv, x, conv(x))


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm"])
def test_fit(device, optimizer):
    model, x = kanops.KAN([2, 2, 1]).to(device), 50 * torch.rand(40, 2)
    options = {"steps": 1, "grids": [3, 5], "progress": False}
    history = kanops.fit(model, x, x.sum(1), optimizer=optimizer, **options)
    assert np.isfinite(history.train).all() and model.input_scaling.device == torch.device(device)


def test_estimators_train_on_the_cpu_whatever_the_default_device(device):
    x = np.random.default_rng(0).random((40, 2))
    with torch.device(device):
        assert np.isfinite(KANRegressor(steps=1).fit(x, x.sum(1)).predict(x)).all()
        assert KANClassifier(steps=1).fit(x, x[:, 0] > 0.5).predict(x).shape == (40,)


def test_interpretation(device):
    model, x = kanops.KAN([2, [1, 1], 1]).to(device), torch.rand(50, 2).to(device)
    assert interpret.importance(model, x) is not None
    (interpret.l1_entropy_penalty(model, x) + interpret.l2_penalty(model)).backward()
    assert interpret.plot(model, x).axes
    assert interpret.prune(model, x, by="node").rows
    layer = kanops.KANLinear(2, 1).to(device)
    assert interpret.curves(layer, x) is not None and interpret.suggest(layer, x, ("", 0, 0))
    assert interpret.formula(interpret.symbolize(layer, x, min_r2=0), x=x)[0].free_symbols
    assert str(interpret.discover(x, 2 * x[:, 0], names=["a", "b"], seconds=5)[0]) == "2*a"


def test_conversion(device):
    x = torch.randn(5, 4).to(device)
    for kind in (foreign_layers.Spline, foreign_layers.Cheby, foreign_layers.Radial):
        host = kind().to(device)
        expected = host(x).cpu()
        torch.testing.assert_close(kanops.convert(host)(x).cpu(), expected)
        assert hasattr(kanops.accelerate(host), "HOST")
        torch.testing.assert_close(host(x).cpu(), expected)
    model = kanops.replace_linear(nn.Sequential(nn.Linear(4, 2)).to(device))
    assert_matches_reference(model, x, model(x))


def test_deployment(device, tmp_path):
    model, x = kanops.KANLinear(32, 32), torch.randn(80, 32)
    kanops.export_c(model, tmp_path / "host.c")
    with kanops.backend("cpu"):
        frozen = kanops.freeze(model, x)
    model, x = model.to(device), x.to(device)
    assert torch.equal(frozen.to(device)(x), model(x))
    with pytest.warns(UserWarning, match="tables are for the CPU"):
        assert torch.equal(kanops.freeze(model, x)(x), model(x))
    kanops.export_c(model, tmp_path / "device.c")
    assert (tmp_path / "device.c").read_text() == (tmp_path / "host.c").read_text()


@pytest.mark.parametrize("model", [*PRESETS, "auto"])
def test_forecasters_and_their_reports(model, tmp_path):
    lookback, settings = (None, None) if model == "auto" else (12, {"epochs": 1})
    forecaster = Forecaster(4, model, lookback, settings=settings, device="cuda:1", verbose=False)
    with kanops.backend("plain"):
        table = forecaster.fit(SEASONS, snapshots=True).predict()
        assert all(p.device == torch.device("cuda:1") for p in forecaster.network.parameters())
        forecaster.save(tmp_path / "model.safetensors")
        for device in ("cpu", "cuda"):
            loaded = Forecaster.load(tmp_path / "model.safetensors", device=device)
            pd.testing.assert_frame_equal(loaded.predict(), table, rtol=1e-4)
        if model in ("tkan", "mmk"):
            write_report(forecaster, tmp_path / "report.html")
            assert (tmp_path / "report.html").stat().st_size


def test_drift():
    values = torch.randn(400).to("cuda:1")
    with kanops.backend("plain"):
        assert detect_drift(values) is not None
