import copy
import math
import warnings

import pytest
import torch
from harness import make, spying_on
from support.subjects import SUBJECTS
from torch import nn

import kanops
from kanops.deploy.samples import hold_out


@torch.no_grad()
def relative_error(frozen, model, x):
    expected = model.eval()(x)
    return float((frozen(x) - expected).norm() / expected.norm())


def freeze_quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "kanops.freeze left every layer exact")
        return kanops.freeze(*args, **options)


def reasons(frozen):
    return [layer.reason for layer in frozen.freeze_report.layers]


@pytest.mark.parametrize("name", SUBJECTS)
def test_every_module_keeps_the_tolerance(name, tables_always_pay):
    model, x = SUBJECTS[name].prepare()
    before = copy.deepcopy(model.state_dict())
    frozen = freeze_quietly(model, torch.randn(800, *x.shape[1:]), 3e-3)
    with spying_on("look_up") as look_up:
        assert relative_error(frozen, model, torch.randn(800, *x.shape[1:])) <= 3e-3
    stays_exact = "conv" in name and "conv3d" not in name  # That one has wavelets.
    assert look_up.called != stays_exact, frozen.freeze_report
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="for inference only"):
        frozen(x).sum().backward()


def test_the_report_has_the_error_of_the_held_out_rows():
    model, x = kanops.KAN([64, 64, 1]), torch.randn(400, 64)
    frozen = kanops.freeze(model, x)
    fitted, held_out = (sample.arguments[0][0] for sample in hold_out(x))
    assert torch.equal(torch.cat([fitted, held_out]).sort(0).values, x.sort(0).values)
    report = frozen.freeze_report
    assert report.held_out_rows == len(held_out) == 100
    assert report.error == pytest.approx(relative_error(frozen, model, held_out), rel=1e-3)
    state = frozen.state_dict()
    assert report.table_bytes == sum(t.nbytes for k, t in state.items() if "edge_tables" in k) > 0
    assert f"layers.0: {report.layers[0].cells} cells" in str(report)


def test_held_out_rows_do_not_shape_the_tables():
    model, x = kanops.KANLinear(64, 64), torch.randn(400, 64)
    (held_out,) = hold_out(torch.arange(400))[1].arguments[0]
    other = x.clone()
    other[held_out] *= 1.2
    first, second = (kanops.freeze(model, sample).edge_tables for sample in (x, other))
    assert torch.equal(first.ranges, second.ranges)


def test_a_tighter_tolerance_takes_more_cells_and_then_none():
    model, x = make("spline", 64, 64), torch.randn(1000, 64)
    cells = []
    for tolerance in (3e-2, 3e-3, 5e-4):
        frozen = kanops.freeze(model, x, tolerance)
        assert tolerance / 20 < relative_error(frozen, model, torch.randn(1000, 64)) <= tolerance
        cells.append(frozen.freeze_report.layers[0].cells)
    assert cells[0] < cells[1] < cells[2]
    with pytest.warns(UserWarning, match="cannot meet the tolerance"):
        assert relative_error(kanops.freeze(model, x, 1e-6), model, x) == 0


def test_the_layer_whose_error_is_amplified_is_refined():
    class Sensitive(nn.Module):
        def __init__(self):
            super().__init__()
            self.touchy = kanops.KANLinear(64, 64)
            self.calm = copy.deepcopy(self.touchy)

        def forward(self, x):
            return torch.sin(20 * self.touchy(x)) + self.calm(x)

    model = Sensitive()
    frozen = kanops.freeze(model, torch.randn(600, 64), 5e-3)
    touchy, calm = frozen.freeze_report.layers
    assert touchy.cells > calm.cells
    assert relative_error(frozen, model, torch.randn(600, 64)) <= 5e-3


def test_cells_that_no_sample_reached_are_accurate():
    model = make("spline", 64, 64)
    x = 2.5 * torch.randn(1000, 64).sign() + 0.05 * torch.randn(1000, 64)
    frozen = kanops.freeze(model, x)
    assert frozen.freeze_report.table_bytes
    assert relative_error(frozen, model, torch.randn(1000, 64)) < 2e-3


@pytest.mark.parametrize("name", ["spline", "cheby", "morlet", "mixture"])
def test_inputs_beyond_the_samples_get_true_values(name):
    model = make(name, 64, 64)
    frozen = kanops.freeze(model, torch.rand(500, 64))
    assert frozen.freeze_report.table_bytes
    assert relative_error(frozen, model, 1.5 + 3 * torch.rand(50, 64)) < 1e-6


@pytest.mark.parametrize(
    ("build", "shape", "reason"),
    [
        (lambda: kanops.TaylorKANLinear(64, 64), (100, 64), "slower"),
        (lambda: kanops.KANLinear(2, 5), (100, 2), "slower"),
        (lambda: kanops.KANConv1d(32, 64, 3), (100, 32, 5), "slower"),
        (lambda: kanops.KANLinear(64, 64), (8, 64), "only 6 rows"),
        (lambda: kanops.KANLinear(64, 64).bfloat16(), (100, 64), r"call \.float"),
    ],
)
def test_a_layer_that_stays_exact_says_why(build, shape, reason):
    model = build()
    x = torch.randn(shape).to(next(model.parameters()))
    with pytest.warns(UserWarning, match=f"exact, since .*{reason}"):
        frozen = kanops.freeze(model, x)
    assert torch.equal(frozen(x), model(x))


def test_large_tables_must_gain_more(monkeypatch):
    monkeypatch.setattr("kanops.deploy.sizing._CACHE_BYTES", 50_000)
    model = nn.Sequential(kanops.ChebyKANLinear(64, 64), kanops.WaveletKANLinear(64, 64))
    assert reasons(kanops.freeze(model, torch.randn(200, 64))) == ["tables would be slower", None]


def test_what_feeds_a_sparse_router_stays_exact():
    def build(top_k):
        mixture = kanops.MixtureOfKAN(64, 64, ["spline", "rbf"], top_k)
        return nn.Sequential(kanops.KANLinear(64, 64), mixture, kanops.KANLinear(64, 64))

    x = torch.randn(500, 64)
    first, *others = reasons(kanops.freeze(build(top_k=1), x))
    assert "other experts" in first and others == [None] * 3
    assert reasons(kanops.freeze(build(top_k=2), x)) == [None] * 4


def test_several_arguments_and_outputs():
    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = kanops.KANLinear(64, 64)

        def forward(self, x, gain, mask):
            y = self.layer(x.relu_()) * gain * mask
            return {"large": 1e6 + 0 * y, "small": y, "labels": y.argmax(-1)}

    x, mask = torch.randn(200, 64), torch.rand(200, 1) < 0.9
    for given in ((x, 2.0, mask), {"x": x, "gain": 2.0, "mask": mask}):
        assert 1e-5 < kanops.freeze(Both(), given).freeze_report.error < 1e-3
    assert x.min() < 0


def test_the_model_and_global_state_are_left_alone():
    model = nn.Sequential(kanops.KANLinear(64, 64), nn.BatchNorm1d(64), nn.Dropout())
    x, random_state = torch.randn(200, 64), torch.get_rng_state()
    plain = kanops.freeze(model, x)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert model.training and not model[1].num_batches_tracked and not plain.training
    assert all(p.requires_grad for p in model.parameters())
    for context in (torch.inference_mode(), torch.autocast("cpu"), kanops.backend("reference")):
        with context:
            frozen = kanops.freeze(model, x)
        assert frozen.freeze_report.error > 0
        torch.testing.assert_close(frozen(x), plain(x))


def test_a_frozen_model_can_be_frozen_again():
    model, x = kanops.KANLinear(64, 64), torch.randn(200, 64)
    again = kanops.freeze(kanops.freeze(model, x, 0.1), x)
    assert again.freeze_report == kanops.freeze(model, x).freeze_report


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": nn.Linear(4, 4)}, ValueError, "accelerate"),
        ({"model": "net"}, TypeError, "nn.Module"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"tolerance": math.nan}, ValueError, "tolerance"),
        ({"x": torch.zeros(4)}, ValueError, "at least two"),
        ({"x": torch.zeros(1, 4)}, ValueError, "at least two"),
        ({"x": torch.zeros(9, 4).numpy()}, TypeError, "ndarray"),
        ({"x": torch.zeros(9, 5)}, ValueError, "in_features"),
        ({"x": torch.full((9, 4), math.nan)}, ValueError, "not finite"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        kanops.freeze(**{"model": kanops.KANLinear(4, 4), "x": torch.zeros(9, 4)} | changes)
