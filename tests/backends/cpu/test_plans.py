import pytest
import torch
from harness import LAYERS, make, spying_on, step
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import kanops
from kanops.backends.cpu import layouts, plans

pytestmark = pytest.mark.skipif(
    layouts.describe(()) is None, reason="this torch lacks DLPack's exchange API"
)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("groups", [None, 3])
@pytest.mark.parametrize("name", LAYERS)
def test_a_repeated_call_has_the_bits_of_a_checked_one(cpu, name, groups, dtype):
    first, second = (make(name, groups=groups, dtype=dtype) for _ in range(2))
    x = torch.randn(3, 7, *first.input_shape, dtype=dtype)
    dy = torch.randn(*x.shape[1:-1], 3)
    first(x[0])
    with spying_on("repeat_forward") as repeated:
        actual = step(second, x[1], dy)  # Every address is another one, and x has an offset.
    assert repeated.call_count == 1
    with kanops.backend("cpu"):
        torch.testing.assert_close(actual, step(second, x[1], dy), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["spline-uneven", "rbf", "fourier", "dog"])
def test_a_tensor_that_changes_afterwards_is_checked_again(name):
    x = torch.randn(2, 5)
    for key in make(name).state_dict():
        for change in (lambda t: t[..., :-1], torch.Tensor.double, lambda t: t.view(torch.int32)):
            layer = make(name).requires_grad_(False)
            layer(x)
            getattr(layer, key).data = change(getattr(layer, key).data)
            with pytest.raises((ValueError, TypeError)):
                layer(x)


def test_other_strides_take_no_plan():
    layer, x = make("spline", 4, 4), torch.randn(4, 4)
    expected = layer(x)
    layer.base_weight.data = layer.base_weight.data.T.contiguous().T
    for _ in range(2):
        assert torch.equal(layer(x), expected)
        assert torch.equal(layer(x.T.contiguous().T), expected)


def test_another_variant_of_the_same_shapes_takes_its_own_plan():
    x = torch.randn(2, 5)
    for name in ("dog", "morlet", "dog"):
        layer = make(name)
        with kanops.backend("cpu"):
            expected = layer(x)
        assert torch.equal(layer(x), expected)


def test_modes_and_subclasses_take_no_plan():
    class Marked(torch.Tensor):
        pass

    layer, x = make("spline"), torch.randn(2, 5)
    layer(x)
    with spying_on("repeat_forward") as repeated:
        for context in (torch.autocast("cpu"), kanops.backend("plain"), FlopCounterMode(display=0)):
            with context:
                layer(x)
        torch.func.jvp(layer, (x,), (x,))
        layer(x.as_subclass(Marked))
        layer.base_weight = nn.Parameter(layer.base_weight.data.as_subclass(Marked))
        layer(x)
    assert not repeated.called


def test_plans_are_bounded(monkeypatch):
    monkeypatch.setattr("kanops.backends.plan_cache._MOST_PLANS", 3)
    layer = make("taylor")
    for rows in range(1, 9):
        layer(torch.randn(rows, 5))
        assert 1 <= len(plans._plans) <= 3
