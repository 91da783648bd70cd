"""The host keeps all that is its own, and runs its own forward when our assumptions fail."""

import copy
import pickle

import peft
import pytest
import torch
from harness import running_kernels, step
from support.foreign_layers import BasisConv, Cheby, Fourier, PatchConv, Radial, Spline, close
from support.subjects import FOREIGN
from torch import nn
from torch.nn.utils import parametrize

import kanops
from kanops import interpret

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")


def with_twin(host):
    """Returns the accelerated layer, and a copy of it as it was."""
    twin = copy.deepcopy(host.eval())
    return kanops.accelerate(host), twin


@pytest.mark.parametrize("kind", FOREIGN)
def test_it_keeps_its_class_and_its_tensors(kind):
    build, _ = FOREIGN[kind]
    host, twin = with_twin(build())
    assert isinstance(host, build) and repr(host) == repr(twin)
    assert list(dict(host.named_buffers())) == list(dict(twin.named_buffers()))
    assert list(dict(host.named_modules())) == list(dict(twin.named_modules()))
    assert isinstance(pickle.loads(pickle.dumps(host)), build)


@pytest.mark.parametrize("kind", FOREIGN)
def test_it_compiles_whole_and_exports(kind):
    build, shape = FOREIGN[kind]
    (host, twin), x = with_twin(build()), torch.randn(shape)
    torch.compiler.reset()
    with running_kernels():
        close(torch.compile(host, fullgraph=True, backend="aot_eager")(x), twin(x))
    close(torch.export.export(host, (x,)).module()(x), twin(x))


def test_the_hosts_methods_win():
    class Own(Spline):
        def refine(self, limit):
            return "the host's"

        def reset_parameters(self):
            nn.init.normal_(self.spline_weight)

    host, twin = with_twin(Own(low=-4.0, high=4.0))
    host.reset_parameters()
    assert host.refine(1) == "the host's" and torch.equal(host.grid, twin.grid)
    assert not torch.equal(host.spline_weight, twin.spline_weight)
    x = torch.randn(50, 4)
    kanops.fit(host, x, x[:, :3], steps=1, grids=[7], progress=False)
    assert host.spline_weight.shape[-1] == 10


@pytest.mark.parametrize("change", [kanops.convert, kanops.accelerate])
def test_the_grids_range_survives_a_reset(change):
    ours = change(Spline(low=-4.0, high=2.0))
    ours.reset_parameters()
    close(ours.grid, Spline(low=-4.0, high=2.0).grid)


def hook_inner_linear(host):
    host.spline_linear.register_forward_hook(lambda _, given, y: 2 * y)


def set_inner_forward(host):
    host.spline_linear.forward = lambda x, plain=host.spline_linear.forward: 2 * plain(x)


def add_lora(host):
    config = peft.LoraConfig(r=2, target_modules=["spline_linear"], init_lora_weights=False)
    peft.inject_adapter_in_model(config, host)


def parametrize_inner_linear(host):
    parametrize.register_parametrization(host.spline_linear, "weight", nn.Tanh())


def unfreeze_centres(host):
    host.requires_grad_()


def train_knots(host):
    host.grid.requires_grad_()


def squash_twice(host):
    host.squashes = 2


def hook_spline_convolution(host):
    host.spline_conv[1].register_forward_hook(lambda _, given, y: y.square())


def hook_inner_layer(host):
    host.kan_layer.register_forward_hook(lambda _, given, y: 2 * y)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Radial, hook_inner_linear, "spline_linear has a hook"),
        (Radial, set_inner_forward, "spline_linear has a hook or a forward"),
        (Radial, add_lora, "spline_linear was replaced"),
        (Radial, parametrize_inner_linear, "spline_linear was replaced"),
        (Radial, unfreeze_centres, r"rbf\.grid needs a gradient"),
        (Spline, train_knots, "grid needs a gradient"),
        (Cheby, squash_twice, "squashes has changed"),
        (BasisConv, hook_spline_convolution, r"spline_conv\.1 has a hook"),
        (PatchConv, hook_inner_layer, "kan_layer has a hook"),
    ],
)
def test_it_steps_back_and_says_why(kind, change, cause):
    x = torch.randn((2, 4, 5, 5) if "Conv" in kind.__name__ else (9, 4))
    host, twin = with_twin(kind())
    for module in (host, twin):
        torch.manual_seed(1)
        change(module)
    dy = torch.randn_like(twin(x))
    with pytest.warns(kanops.FallbackWarning, match=cause):
        close(step(host, x, dy), step(twin, x, dy))
    host(x)  # A second warning would be an error.


def test_it_returns_to_the_kernels_when_the_change_is_undone():
    (host, twin), x = with_twin(Radial()), torch.randn(9, 4)
    with pytest.warns(kanops.FallbackWarning), host.spline_linear.register_forward_hook(print):
        host(x)
    with running_kernels():
        close(host(x), twin(x))


def test_it_refuses_to_step_back_to_a_forward_that_would_be_wrong():
    x = torch.randn(50, 4)
    pruned, uneven = kanops.accelerate(Cheby()), kanops.accelerate(Spline())
    assert interpret.prune(pruned, x, threshold=1).rows[0].pruned
    squash_twice(pruned)
    with pytest.raises(RuntimeError, match="knows no edge_mask"):
        pruned(x)
    with pytest.raises(ValueError, match="cannot read the edges"):
        interpret.curves(pruned, x)
    uneven.update_grid(x)
    train_knots(uneven)
    with pytest.raises(RuntimeError, match="uneven knots"):
        uneven(x)


def test_a_mixture_fuses_an_accelerated_expert_only_while_it_can():
    experts, x = [Cheby(), Fourier()], torch.randn(9, 4)
    mixture, twin = with_twin(kanops.MixtureOfKAN(4, 3, experts, noisy=False))
    assert all(kanops.nn.registry.fusable_edges(expert) for expert in mixture.experts)
    close(mixture(x), twin(x))
    squash_twice(mixture.experts[0]), squash_twice(twin.experts[0])
    with pytest.warns(kanops.FallbackWarning):
        close(mixture(x), twin(x))


def test_its_class_builds_plain_layers():
    assert type(type(kanops.accelerate(Fourier()))(2, 5)) is Fourier
