"""Layers that are recognised by what they compute, against their originals."""

import copy
import io
import warnings
from functools import partial

import pytest
import torch
from harness import running_kernels, step
from support import unknown_layers as hosts
from torch import nn

import kanops
from kanops import FallbackWarning
from kanops.conversion.recognition.layer import Recognised

ROWS = (9, 4)
CASES = {
    "filled": (hosts.Filled, ROWS),
    "filled-from-one-input": (partial(hosts.Filled, 1, 3), (9, 1)),
    "filled-square": (partial(hosts.Filled, 5, 5), (5, 5)),
    "network": (hosts.Network, ROWS),
    "trained-recurrence": (hosts.TrainedRecurrence, ROWS),
    "bernstein": (hosts.Bernstein, ROWS),
    "switched": (hosts.Switched, ROWS),
    "switched-trained": (partial(hosts.Switched, bumps=partial(hosts.Switch, True)), ROWS),
    "own-backward": (partial(hosts.Switched, bumps=hosts.OwnBackward), ROWS),
    "splines-and-bumps": (hosts.SplinesAndBumps, ROWS),
    "ramps": (hosts.Ramps, (9, 4, 1)),
    "sines": (hosts.Sines, ROWS),
    "sines-from-one-input": (partial(hosts.Sines, 1, 3), (9, 1)),
    "rational": (hosts.Rational, (2, 9, 4)),
    "rational-signed": (partial(hosts.Rational, True), (2, 9, 4)),
}


def accelerate(layer):
    """Returns a copy of the original beside it."""
    original = copy.deepcopy(layer)
    with warnings.catch_warnings(action="error", category=UserWarning):
        kanops.accelerate(layer)
    assert isinstance(layer, Recognised)
    return layer, original


def close(a, b):
    torch.testing.assert_close(a, b, rtol=2e-4, atol=2e-4)


def assert_same_step(layer, original, x):
    dy = torch.randn_like(original(x))
    with running_kernels():
        ours = step(layer, x, dy)
    close(ours, step(original, x, dy))


@pytest.fixture(params=CASES)
def case(request):
    build, shape = CASES[request.param]
    return *accelerate(build()), torch.randn(shape)


def test_it_stays_the_hosts_layer_and_trains_alike(case):
    layer, original, x = case
    assert isinstance(layer, type(original)) and repr(layer) == repr(original)
    assert list(layer.state_dict()) == list(original.state_dict())
    for module in (layer, original):
        optimizer = torch.optim.Adam(module.parameters(), 0.02)
        for _ in range(3):
            optimizer.zero_grad()
            module(x).sin().sum().backward()
            optimizer.step()
    layer.load_state_dict(original.state_dict())
    assert_same_step(layer, original, 2 * torch.randn(13, *x.shape[1:]))


def test_copies_pickles_and_other_dtypes(case):
    layer, original, x = case
    file = io.BytesIO()
    torch.save(layer, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (copy.deepcopy(layer), loaded):
        assert_same_step(other, original, x)
    if not isinstance(original, hosts.SplinesAndBumps):  # Its own steps name float32.
        close(copy.deepcopy(layer).double()(x.double()).float(), original(x))
        with torch.autocast("cpu"):
            lowered = layer(x)
        assert (lowered - original(x)).norm() < 0.03 * original(x).norm()


@pytest.mark.parametrize("name", ["filled", "trained-recurrence", "ramps", "sines", "rational"])
def test_second_derivatives_and_the_compiler(name):
    build, shape = CASES[name]
    (layer, original), x = accelerate(build()), torch.randn(shape, requires_grad=True)

    def differentiate_twice(module):
        (dx,) = torch.autograd.grad(module(x).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(dx.square().mean(), list(module.parameters()))

    close(differentiate_twice(layer), differentiate_twice(original))
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    wanted = [x, *layer.parameters()]
    grads = torch.autograd.grad(compiled(x).sum(), wanted)
    close(grads, torch.autograd.grad(layer(x).sum(), wanted))


@pytest.mark.parametrize("shape", [(4,), (3, 1, 4), (2, 5, 4), (2, 3, 2, 4)], ids=str)
@pytest.mark.parametrize("build", [hosts.Filled, hosts.Sines])
def test_other_shapes_come_out_as_the_hosts_do(build, shape):
    assert_same_step(*accelerate(build()), torch.randn(shape))


def test_a_shape_that_the_host_refuses_is_still_refused():
    for build in (hosts.SplinesAndBumps, hosts.Rational):
        with pytest.raises(AssertionError):
            accelerate(build())[0](torch.randn(2, 2, 2, 4))


def test_bumps_whose_ends_have_crossed_are_zero():
    layer, original = accelerate(hosts.Ramps())
    for module in (layer, original):
        module.highs.data[:, :2] = module.lows.data[:, :2] - torch.tensor([0.0, 0.5])
    x = torch.randn(30, 4, 1)
    x[0, :, 0] = layer.lows.data[:, 1] - 0.25  # This lies between the crossed ends.
    assert_same_step(layer, original, x)


def test_its_own_norms_are_still_called():
    layer, original = accelerate(hosts.Switched())
    for module in (layer, original):
        module.norm.register_forward_hook(lambda _, given, y: 2 * y)
    assert_same_step(layer, original, torch.randn(ROWS))


CHANGES = {
    "bumps.sharpness has changed": (hosts.Switched, lambda m: setattr(m.bumps, "sharpness", 1.0)),
    "mix has a hook": (hosts.Switched, lambda m: m.mix.register_forward_hook(lambda *a: -a[2])),
    "mix was replaced": (hosts.Switched, lambda m: setattr(m, "mix", nn.Sequential(m.mix))),
    "another shape": (hosts.Switched, lambda m: setattr(m.mix.weight, "data", m.mix.weight[:2])),
    "submodule was added": (hosts.Switched, lambda m: m.add_module("more", nn.Tanh())),
    "bumps.centres has changed": (
        partial(hosts.Switched, bumps=hosts.OwnBackward),
        lambda m: m.bumps.centres.mul_(2),
    ),
    "its bumps.sharpness has changed": (
        partial(hosts.Switched, bumps=hosts.OwnBackward),
        lambda m: m.bumps.sharpness.mul_(2),
    ),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_change_that_the_program_would_miss_is_announced(reason):
    build, change = CHANGES[reason]
    (layer, original), x = accelerate(build()), torch.randn(ROWS)
    change(layer), change(original)
    dy = torch.randn_like(original(x))
    with pytest.warns(FallbackWarning, match=reason):
        close(step(layer, x, dy), step(original, x, dy))


def test_only_the_default_arguments_run_on_the_kernels():
    (layer, original), x = accelerate(hosts.Switched()), torch.randn(ROWS)
    with running_kernels():
        close(layer(x=x, skip_norm=False), original(x))
    with pytest.warns(FallbackWarning, match="without the argument skip_norm"):
        close(layer(x, True), original(x, True))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
def test_tracers_and_freezing():
    (layer, original), x = accelerate(hosts.Sines()), torch.randn(64, 4)
    close(torch.jit.trace(layer, x)(x[:3]), original(x[:3]))
    close(torch.export.export(layer, (x,)).module()(x), original(x))
    with pytest.warns(UserWarning, match="runs its own steps"):
        close(kanops.freeze(layer, x)(x), original(x))
