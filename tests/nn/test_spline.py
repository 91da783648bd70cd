import copy

import pytest
import torch
from harness import assert_matches_reference, make
from support.foreign_layers import close
from torch import nn
from torch.nn.utils import parametrize
from torch.utils._python_dispatch import TorchDispatchMode

import kanops
from kanops import interpret
from kanops.interpret import curves
from kanops.reference.spline import spline_basis


@pytest.mark.parametrize("pruned", [False, True])
def test_update_grid_before_a_pending_backward_pass(pruned):
    layer, x = kanops.KANLinear(2, 1, 20), (torch.rand(200, 2) - 0.5).requires_grad_()
    layer.spline_weight.data.copy_(torch.linspace(-2, 2, 23) ** 2)
    if pruned:
        interpret.prune(layer, x, 0)
    (expected,), y = torch.autograd.grad(layer(x).sum(), x), layer(x)
    layer.update_grid(x)
    close(torch.autograd.grad(y.sum(), x)[0], expected)


def test_a_parametrised_weight_is_not_refitted():
    layer = parametrize.register_parametrization(kanops.KANLinear(2, 1), "spline_weight", nn.Tanh())
    for change in (lambda: layer.update_grid(torch.randn(9, 2)), lambda: layer.refine(9)):
        with pytest.raises(ValueError, match="remove its parametrization"):
            change()


SAMPLES = {
    "constant": torch.full((50, 5), 0.3),
    "huge constant": torch.full((50, 5), 1e9),
    "binary": (torch.arange(250).view(50, 5) % 3 == 0).float(),
    "one": torch.linspace(-1, 1, 5).view(1, 5),
    "three": torch.linspace(-1.5, 1.5, 15).view(3, 5),
}


@pytest.mark.parametrize("grid_eps", [0, 0.02, 1])
@pytest.mark.parametrize("grid_size", [3, 200])
@pytest.mark.parametrize("samples", SAMPLES)
def test_update_grid_on_awkward_samples(samples, grid_size, grid_eps):
    layer, x = make("spline", grid_size=3, grid_eps=grid_eps), SAMPLES[samples]
    layer.refine(grid_size)
    before = layer(x)
    layer.update_grid(x)
    assert (layer.grid.diff() > 0).all()
    torch.testing.assert_close(layer(x), before, rtol=1e-4, atol=1e-4)
    assert layer(3 * torch.randn(99, 5)).abs().max() < 100


@pytest.mark.parametrize("groups", [None, 2])
def test_update_grid_follows_the_data_and_keeps_the_function(groups):
    layer = make("spline", groups=groups)
    x = 0.2 * torch.randn(2000, *layer.input_shape) + 1
    before, weight = curves(layer, x)[0], layer.spline_weight
    assert layer.fraction_outside_grid(x) == pytest.approx((x > 1).float().mean().item())
    layer.update_grid(x)
    assert layer.fraction_outside_grid(x) == 0 and layer.spline_weight is weight
    # No spline on the new knots comes closer to the old curves.
    columns = spline_basis(x.double(), layer.grid.double(), 3).flatten(1, -2).transpose(0, 1)
    error = (before - curves(layer, x)[0]).mT.flatten(1, -2).transpose(0, 1).double()
    assert torch.linalg.lstsq(columns, error).solution.abs().max() < 1e-3


@pytest.mark.parametrize("grid_size", [3, 7, 200])
@pytest.mark.parametrize("name", ["spline", "spline-order1", "spline-uneven"])
def test_refine_keeps_the_function_everywhere(name, grid_size):
    layer, x = make(name, grid_size=3, dtype=torch.float64), 2 * torch.randn(500, 5).double()
    before = layer(x)
    layer.refine(grid_size)
    assert layer.grid_size == grid_size and layer.spline_weight.is_contiguous()
    torch.testing.assert_close(layer(x), before)


def test_a_coarser_grid_recovers_a_coarse_function():
    layer, x = make("spline"), torch.randn(99, 5)
    before = layer(x)
    layer.refine(20)
    layer.refine(5)
    torch.testing.assert_close(layer(x), before, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "x",
    [
        torch.tensor([[torch.nan] * 5]),
        torch.full((2, 5), torch.inf),
        torch.zeros(0, 5),
        torch.zeros(3, 4),
    ],
)
def test_bad_samples_change_nothing(x):
    layer = make("spline")
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match=r"samples|shape"):
        layer.update_grid(x)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_update_grid_holds_nothing_that_grows_with_rows_times_edges():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    layer, x = make("spline", 40, 200), torch.randn(20_000, 40)
    with Largest() as largest:
        layer.update_grid(x)
    assert x.numel() <= largest.size <= 2 * x.numel()


def test_a_refined_network_loads_into_a_fresh_one():
    network, x = kanops.KAN([5, 4, 2]), torch.randn(64, 5)
    network.refine(13)
    network(x, update_grid=True)
    fresh = kanops.KAN([5, 4, 2])
    fresh.load_state_dict(network.state_dict())
    assert torch.equal(fresh(x), network(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        kanops.KAN([5, 4, 2], spline_order=2).load_state_dict(network.state_dict())


@pytest.mark.parametrize("dead", [slice(0, 1), slice(None)])
def test_regularization_is_finite_on_dead_edges(dead):
    layer = make("spline")
    layer.spline_weight.data[dead] = 0
    loss = layer.regularization_loss()
    loss.backward()
    assert loss.isfinite() and layer.spline_weight.grad.isfinite().all()


def test_an_in_place_base_activation_leaves_the_input_alone():
    layer = make("spline", base_activation=lambda: nn.ReLU(inplace=True))
    assert_matches_reference(layer, -torch.rand(4, 5))
