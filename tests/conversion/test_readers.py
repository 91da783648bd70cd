"""Against the real neuralforecast and pykan, and against stand-ins for libraries not on PyPI."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from harness import running_kernels, scramble, step
from torch import nn
from torch.nn import functional

import kanops
from kanops.bases import WAVELETS
from kanops.nn.base import EdgeLayer

neuralforecast = pytest.importorskip("neuralforecast")
pykan = pytest.importorskip("kan")
efficient, rmok = neuralforecast.models.kan, neuralforecast.models.rmok
pytestmark = pytest.mark.xdist_group("peers")


class Cheby(nn.Module):
    def __init__(self):
        super().__init__()
        self.cheby_coeffs = nn.Parameter(torch.empty(5, 3, 4))

    def forward(self, x):
        terms = torch.cos(x.tanh().acos().unsqueeze(-1) * torch.arange(4))
        return torch.einsum("rin,ion->ro", terms, self.cheby_coeffs)


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.fouriercoeffs, self.bias = (
            nn.Parameter(torch.empty(2, 3, 5, 4)),
            nn.Parameter(torch.empty(1, 3)),
        )

    def forward(self, x):
        angles = x.unsqueeze(-1) * torch.arange(1, 5)
        return (
            torch.einsum(
                "krin,koin->ro", torch.stack([angles.cos(), angles.sin()]), self.fouriercoeffs
            )
            + self.bias
        )


class Fast(nn.Module):
    def __init__(self):
        super().__init__()
        self.layernorm, self.rbf = nn.LayerNorm(5), nn.Module()
        self.rbf.register_buffer("grid", torch.linspace(-2, 2, 8))
        self.spline_linear, self.base_linear = nn.Linear(40, 3, bias=False), nn.Linear(5, 3)

    def forward(self, x):
        bumps = torch.exp(-(((self.layernorm(x).unsqueeze(-1) - self.rbf.grid) * 7 / 4) ** 2))
        return self.spline_linear(bumps.flatten(1)) + self.base_linear(functional.silu(x))


def trained_efficient_kan(**options):
    peer = efficient.KANLinear(5, 3, **options)
    peer.update_grid(torch.randn(200, 5))
    return peer


def pykan_network():
    network = pykan.KAN([5, 4, 3], auto_save=False)
    network.act_fun[0].mask.data[0, 1] = 0
    return network


PEERS = {
    "efficient-kan": trained_efficient_kan,
    "efficient-kan-gelu": lambda: trained_efficient_kan(
        base_activation=nn.GELU, enable_standalone_scale_spline=False, spline_order=2
    ),
    "pykan-layer": lambda: pykan.KANLayer(5, 3),
    "pykan": pykan_network,
    "pykan-products": lambda: pykan.KAN([5, [1, 2], 3], auto_save=False),
    "pykan-arities": lambda: pykan.KAN(
        [5, [0, 2], 3], mult_arity=[[], [3, 2], []], auto_save=False
    ),
    **{
        name: lambda name=name: rmok.WaveKANLayer(5, 3, name, with_bn=name != "dog")
        for name in WAVELETS
    },
    "taylor": lambda: rmok.TaylorKANLayer(5, 3, 4),
    "jacobi": lambda: rmok.JacobiKANLayer(5, 3, 5, a=0.5, b=2.0),
    "cheby": Cheby,
    "fourier": Fourier,
    "fastkan": Fast,
}


def output_and_slope(module, x):
    x = x.clone().requires_grad_()
    y = module(x)
    y = y[0] if isinstance(y, tuple) else y
    return y, torch.autograd.grad(y.sin().sum(), x)[0]


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("name", PEERS)
def test_convert(name, training):
    peer = PEERS[name]().train(training)
    for key, parameter in peer.named_parameters():
        if not key.endswith(("grid", "mask")):
            parameter.data.uniform_(0.5, 1) if key == "scale" else parameter.data.normal_(std=0.3)
    before, state = copy.deepcopy(peer.state_dict()), torch.get_rng_state()
    ours = kanops.convert(peer)
    assert torch.equal(torch.get_rng_state(), state) and ours.training == peer.training == training
    torch.testing.assert_close(peer.state_dict(), before, rtol=0, atol=0)
    x = 1.3 * torch.randn(64, 5)
    torch.testing.assert_close(
        output_and_slope(ours, x), output_and_slope(peer, x), rtol=1e-3, atol=2e-4
    )


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("scaled", [False, True])
def test_kanlinear_is_efficient_kan(scaled, order, backend):
    arguments = (5, 3, 6, order, 0.1, 1.0, 1.0, scaled, nn.SiLU, 0.02, [-2, 1])
    peer, ours = (
        scramble(efficient.KANLinear(*arguments)).double(),
        kanops.KANLinear(*arguments).double(),
    )
    torch.testing.assert_close(ours.grid, peer.grid, rtol=0, atol=1e-6)
    ours.load_state_dict(peer.state_dict(), strict=True)
    peer.load_state_dict(ours.state_dict(), strict=True)
    x = torch.cat([peer.grid.T, 4 * torch.randn(50, 5).double()])
    dy = torch.randn(len(x), 3)
    with kanops.backend(backend):
        torch.testing.assert_close(step(ours, x, dy), step(peer, x, dy))
    torch.testing.assert_close(ours.regularization_loss(2, 3), peer.regularization_loss(2, 3))


class Altered(efficient.KANLinear):
    def forward(self, x):
        return super().forward(x.clamp(-2, 2))


def test_refusals_name_the_layer_and_the_cause():
    with pytest.raises(TypeError, match="cannot convert Conv1d"):
        kanops.convert(nn.Conv1d(1, 1, 1))
    with pytest.raises(ValueError, match="cannot convert Altered: its outputs differ"):
        kanops.convert(Altered(5, 3))
    with pytest.raises(ValueError, match="spline_order must be from 1 to 5"):
        kanops.convert(efficient.KANLinear(5, 3, spline_order=6))
    network = pykan_network()
    network.symbolic_fun[0].mask.data[0, 0] = 1
    with pytest.raises(ValueError, match="symbolic edges"):
        kanops.convert(network)


def test_accelerate_keeps_sharing_and_freezing_and_names_what_it_leaves():
    shared = efficient.KANLinear(5, 5).requires_grad_(False)
    altered, x = Altered(5, 3), 3 * torch.randn(7, 5)
    expected = altered(x)
    model = nn.Sequential(shared, nn.Sequential(shared), efficient.KANLinear(5, 3, 5, 6), altered)
    with pytest.warns(UserWarning, match="left 2 as it is"):
        assert kanops.accelerate(model) is model
    assert isinstance(model[0], kanops.KANLinear) and model[1][0] is model[0]
    assert not any(p.requires_grad for p in model[0].parameters())
    with running_kernels():
        torch.testing.assert_close(altered(x), expected)


@pytest.mark.parametrize(
    ("kind", "options", "layers"),
    [(rmok.RMoK, {"n_series": 2, "dropout": 0.0}, 3), (efficient.KAN, {"hidden_size": 8}, 2)],
)
def test_accelerate_through_neuralforecast(kind, options, layers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2024-01-01", periods=80)
    frame = pd.concat(
        pd.DataFrame({"unique_id": n, "ds": days, "y": np.sin(np.arange(80) / (n + 2))})
        for n in range(2)
    )
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
        "devices": 1,
    }
    theirs = kind(
        h=4,
        input_size=12,
        max_steps=5,
        optimizer=torch.optim.SGD,
        learning_rate=0.05,
        **options,
        **quiet,
    )
    ours = kanops.accelerate(copy.deepcopy(theirs))
    assert sum(type(m).__module__.startswith("kanops") for m in ours.modules()) == layers
    forecasts = []
    for model in (theirs, ours):
        runner = neuralforecast.NeuralForecast([model], freq="D")
        runner.fit(frame)
        forecasts.append(runner.predict()[kind.__name__])
    np.testing.assert_allclose(*forecasts, atol=1e-4)
    runner.save("saved")
    loaded = neuralforecast.NeuralForecast.load("saved")
    np.testing.assert_allclose(loaded.predict()[kind.__name__], forecasts[1], atol=1e-4)


@pytest.mark.parametrize("name", [name for name in PEERS if not name.startswith("pykan")])
def test_accelerate_keeps_parameters_and_both_kinds_of_checkpoint(name):
    host, other, x = (
        scramble(PEERS[name]()).eval(),
        scramble(PEERS[name]()).eval(),
        torch.randn(9, 5),
    )
    parameters, keys, dy = list(host.parameters()), list(host.state_dict()), torch.randn(9, 3)
    expected, before = host(x), copy.deepcopy(host.state_dict())
    assert isinstance(kanops.accelerate(host), EdgeLayer) and list(host.state_dict()) == keys
    assert all(a is b for a, b in zip(host.parameters(), parameters, strict=True))
    close = partial(torch.testing.assert_close, rtol=1e-3, atol=1e-3)
    host.load_state_dict(kanops.convert(other).state_dict())
    close(host(x), other(x))
    host.load_state_dict(before)
    close(pickle.loads(pickle.dumps(host))(x), expected)
    close(
        sum(t.sum(-1) if t.dim() > 1 else t for t in (host._edge_values(x), host._offset())),
        expected,
    )
    host(x).backward(dy)
    assert sum(p.grad is not None for p in parameters) >= len(keys) // 4


def test_a_pykan_network_is_left_and_its_copy_has_the_old_keys_and_grids():
    model, x = nn.Sequential(pykan_network()), torch.randn(99, 5) / 2
    with pytest.warns(UserWarning, match=r"left 0 as it is.*kanops\.convert"):
        kanops.accelerate(model)
    ours = kanops.convert(model[0])
    assert isinstance(ours, nn.Sequential) and "1.spline_weight" in ours.state_dict()
    ours.refine(10), ours.update_grid(x)
    assert ours.grid_size == 10
    torch.testing.assert_close(ours(x), model(x), rtol=0, atol=0.02)


def test_efficient_kans_other_members():
    peer, ours, x = trained_efficient_kan(), kanops.KANLinear(5, 3), torch.randn(400, 5)
    ours.load_state_dict(peer.state_dict())
    values = torch.einsum("rib,oib->rio", peer.b_splines(x), wanted := torch.randn(3, 5, 8))
    torch.testing.assert_close(ours.b_splines(x), peer.b_splines(x))
    torch.testing.assert_close(ours.scaled_spline_weight, peer.scaled_spline_weight)
    torch.testing.assert_close(ours.curve2coeff(x, values), wanted, rtol=0, atol=1e-3)
    assert (kanops.KAN([1, 1], 7, 2).grid_size, kanops.KAN([1, 1], 7, 2).spline_order) == (7, 2)


def test_only_a_pykan_layer_with_cut_edges_gets_a_mask():
    peer = pykan.KANLayer(5, 3)
    assert kanops.convert(peer).edge_mask is None
    peer.mask.data[4, 1] = 0
    assert (kanops.convert(peer).edge_mask == 0).nonzero().tolist() == [[1, 4]]
