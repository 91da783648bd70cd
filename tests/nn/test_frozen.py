import copy
import io

import pytest
import torch
from harness import spying_on
from safetensors.torch import load, save
from torch import nn

import kanops
from kanops import FallbackWarning, interpret


def build():
    return nn.Sequential(kanops.KANLinear(32, 64), kanops.WaveletKANLinear(64, 32))


@pytest.fixture
def model():
    return build().eval()


@pytest.fixture
def x():
    return torch.randn(300, 32)


@pytest.fixture
def frozen(model, x):
    frozen = kanops.freeze(model, x)
    assert all(layer.cells for layer in frozen.freeze_report.layers)
    return frozen


def run_on_tables(module, x):
    with spying_on("look_up") as look_up:
        y = module(x)
    assert look_up.call_count == 2
    return y


def test_pickles_and_copies_keep_their_tables(frozen, x):
    expected, file = frozen(x), io.BytesIO()
    torch.save(frozen, file)
    for context in (torch.no_grad(), torch.inference_mode()):
        file.seek(0)
        with context:
            for other in (torch.load(file, weights_only=False), copy.deepcopy(frozen)):
                assert torch.equal(run_on_tables(other, x), expected)
                assert other.freeze_report == frozen.freeze_report


def test_a_state_dict_brings_its_tables(frozen, x):
    state = load(save(frozen.state_dict()))
    with torch.device("meta"):
        empty = build()
    coarse = kanops.freeze(build(), x, 0.1)
    coarse(x)
    for other, assign in ((build(), False), (coarse, False), (empty, True)):
        other.load_state_dict(state, assign=assign)
        assert torch.equal(run_on_tables(other, x), frozen(x))
    del state["0.edge_tables.scales"]
    with pytest.raises(RuntimeError, match=r"Missing key.*scales"):
        build().load_state_dict(state)


def test_weights_that_come_without_tables_are_exact(frozen, x):
    other = build()
    with pytest.warns(FallbackWarning, match="without tables"):
        frozen.load_state_dict(other.state_dict())
    assert torch.equal(frozen(x), other(x))


@pytest.mark.parametrize(
    "change",
    [
        lambda m, x: m[0].spline_weight[3, 4].add_(1),
        lambda m, x: setattr(m[0], "base_weight", nn.Parameter(2 * m[0].base_weight)),
        lambda m, x: m[0].register_buffer("edge_mask", torch.eye(64, 32)),
        lambda m, x: setattr(m[0], "base_activation", nn.Tanh()),
        lambda m, x: m[0].base_activation.register_forward_hook(lambda m, given, y: 2 * y),
    ],
)
@torch.no_grad()
def test_tables_step_back_when_the_layer_changes(frozen, model, x, change):
    frozen(x)
    change(frozen, x)
    change(model, x)
    with pytest.warns(FallbackWarning, match="have changed"):
        assert torch.equal(frozen[0](x), model[0](x))


@torch.no_grad()
def test_other_dtypes(frozen, model, x):
    expected = frozen(x)
    with torch.autocast("cpu"):
        lowered = run_on_tables(frozen, x)
    assert lowered.dtype == torch.bfloat16
    assert (lowered - expected).norm() < 0.02 * expected.norm()
    with pytest.raises(TypeError, match="convert one"):
        frozen(x.double())
    double = run_on_tables(frozen.double(), x.double())
    assert (double - expected).norm() < 1e-4 * expected.norm()
    with pytest.warns(FallbackWarning, match="bfloat16"):
        assert torch.equal(frozen.bfloat16()(x.bfloat16()), model.bfloat16()(x.bfloat16()))


@pytest.mark.parametrize(
    "run",
    [
        lambda m, x: torch.compile(m, backend="eager", fullgraph=True)(x),
        lambda m, x: torch.export.export(m, (x,)).module()(x),
        lambda m, x: torch.vmap(m)(x),
    ],
)
def test_tracers_get_the_exact_function(frozen, model, x, run):
    with pytest.warns(FallbackWarning, match="compiled, traced or transformed"):
        torch.testing.assert_close(run(frozen, x), model(x))


def test_a_chosen_back_end_gets_the_exact_function(frozen, model, x):
    with kanops.backend("reference"):
        assert torch.equal(frozen(x), model(x))


def test_training_is_refused(frozen, x):
    for train in (
        lambda: frozen.train()(x).sum().backward(),
        lambda: torch.autograd.grad((frozen(x.requires_grad_()) + x).sum(), x),
        lambda: frozen[0].update_grid(x),
        lambda: frozen[0].refine(9),
        lambda: interpret.prune(frozen, x.detach()),
        lambda: kanops.fit(frozen, x.detach(), x.detach(), steps=1, progress=False),
    ):
        with pytest.raises((RuntimeError, ValueError), match=r"kanops\.freeze"):
            train()


def test_a_mixture_looks_up_only_each_experts_rows():
    mixture, x = kanops.MixtureOfKAN(64, 64, ["spline", "wavelet", "linear"]), torch.randn(300, 64)
    frozen = kanops.freeze(mixture, x)
    with spying_on("look_up") as look_up:
        fused = frozen(x)
    assert [bool(call.args[4][0]) for call in look_up.call_args_list] == [True, True]
    for expert in frozen.experts[:2]:
        expert.register_forward_hook(lambda *_: None)
    torch.testing.assert_close(frozen(x), fused)
