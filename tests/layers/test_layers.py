"""What every layer does with its input. Needs torch alone, so it runs on each torch version."""

from itertools import pairwise

import pytest
import torch
from harness import FAMILIES, LAYERS, MODULES, assert_matches_reference, make, step
from torch import nn

import kanops
from kanops.edges import Routing
from kanops.ops.layer import dispatch
from kanops.ops.route import route


@pytest.mark.parametrize("name", MODULES)
def test_gradcheck(name):
    module = make(name, 2, 2, dtype=torch.float64)
    x = torch.randn(3, 2, dtype=torch.float64, requires_grad=True)
    # gradcheck perturbs its inputs in place, and so the module's parameters.
    assert torch.autograd.gradcheck(
        lambda x, *_: module(x), (x, *module.parameters()), fast_mode=True
    )


@pytest.mark.parametrize("shape", [(), (0,), (2, 0, 3), (2, 3, 4)], ids=str)
@pytest.mark.parametrize("name", MODULES)
def test_leading_dimensions_and_empty_batches(name, shape, unwritten_is_nan):
    assert_matches_reference(make(name), torch.randn(*shape, 5))


@pytest.mark.parametrize("name", FAMILIES)
def test_strided_inputs_gradients_and_parameters(name):
    module = make(name)
    for parameter in module.parameters():
        parameter.data = parameter.data.transpose(0, -1).contiguous().transpose(0, -1)
    for x in (torch.randn(5, 9).T, torch.randn(9, 11)[::2, 1::2], torch.randn(1, 1).expand(9, 5)):
        assert_matches_reference(module, x)
        dy = torch.ones(1).expand(len(x), 3)
        torch.testing.assert_close(
            step(module, x, dy), step(module, x.contiguous(), dy.contiguous())
        )


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.zeros(2, 10), ValueError, r"shape \(\.\.\., 5\).*got \(2, 10\)"),
        (torch.zeros(()), ValueError, "in_features"),
        (torch.zeros(2, 5).double(), TypeError, "float64 but the layer is torch.float32"),
        (torch.zeros(2, 5).long(), TypeError, "floating point"),
        (torch.zeros(2, 5, device="meta"), ValueError, "on meta but the layer is on cpu"),
        (torch.zeros(2, 5).to_sparse(), TypeError, "dense"),
        ([[0.0] * 5], TypeError, "must be a tensor"),
    ],
)
def test_bad_input(name, x, error, message):
    with pytest.raises(error, match=message):
        make(name)(x)


@pytest.mark.parametrize("name", ["spline-uneven", "rbf", "fourier", "dog"])
def test_a_tampered_tensor_never_reaches_a_kernel(name):
    for key in make(name).state_dict():
        for change in (lambda t: t[..., :-1], torch.Tensor.double):
            layer = make(name)
            getattr(layer, key).data = change(getattr(layer, key).data)
            with pytest.raises((ValueError, TypeError)):
                layer(torch.zeros(2, 5))


def test_a_bad_row_list_is_refused(cpu):
    gates, chosen, pairs, bounds = route(torch.randn(4, 2), 1)
    experts = {n: make("taylor")._edges() for n in range(2)}
    for bad in (
        Routing(gates, chosen, pairs + 1, bounds),
        Routing(gates, chosen, pairs, bounds + 1),
    ):
        with pytest.raises(IndexError, match="row list"):
            dispatch(torch.randn(4, 5), experts, bad, torch.float32)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kanops.KANLinear(0, 3), "in_features must be at least 1"),
        (lambda: kanops.KANLinear(2, 3.5), "out_features must be an integer"),
        (lambda: kanops.KANLinear(2, 3, spline_order=6), "from 1 to 5"),
        (lambda: kanops.KANLinear(2, 3, grid_range=[1, -1]), "the lower first"),
        (lambda: kanops.KANLinear(2, 3, base_activation=nn.ReLU()), "not an instance"),
        (lambda: kanops.KAN([3]), "an input and an output width"),
        (lambda: kanops.JacobiKANLinear(2, 3, a=-1), "above -1"),
        (lambda: kanops.FourierKANLinear(2, 3, []), "one or more"),
        (lambda: kanops.RBFKANLinear(2, 3, width=0), "positive"),
        (lambda: kanops.WaveletKANLinear(2, 3, "haar"), "mexican_hat"),
        (lambda: kanops.MixtureOfKAN(2, 3, top_k=5), "from 1 to 4"),
        (lambda: kanops.MixtureOfKAN(2, 3, ["spline", "haar"]), "got 'haar'"),
        (lambda: kanops.MixtureOfKAN(2, 3, [nn.Linear(2, 4)], 1), "must map 2 to 3"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("name", ["spline-uneven", "spline-tanh", "fourier", "shannon"])
def test_groups_are_independent_layers(name):
    grouped, single, x = make(name, groups=3), make(name), torch.randn(7, 3, 5)
    for group in range(3):
        shared = ("frequencies",)
        single.load_state_dict(
            {k: v if k in shared else v[group] for k, v in grouped.state_dict().items()}
        )
        torch.testing.assert_close(grouped(x)[:, group], single(x[:, group]))


def test_an_in_place_base_activation_leaves_the_input_alone():
    layer = make("spline", base_activation=lambda: nn.ReLU(inplace=True))
    assert_matches_reference(layer, -torch.rand(4, 5))


@pytest.mark.parametrize("name", [n for n in MODULES if "uneven" not in n and "order" not in n])
def test_a_default_stack_of_five_trains(name):
    widths = [4, 16, 16, 16, 16, 1]
    model = nn.Sequential(*(MODULES[name](*pair) for pair in pairwise(widths)))
    x = torch.randn(256, 4)
    y = torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2
    assert 0.01 < model[:-1](x).std() < 3
    optimizer = torch.optim.Adam(model.parameters(), 1e-2, fused=True)
    for _ in range(120):
        optimizer.zero_grad()
        loss = (model(x) - y).square().mean()
        loss.backward()
        optimizer.step()
    assert loss < 0.15 * y.var()


@pytest.mark.parametrize("name", LAYERS)
def test_backward_keeps_no_expansion(name):
    layer, x, saved = make(name, 8, 8), torch.randn(5000, 8, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        layer(x)
    assert max(saved) == x.numel()
