"""What every layer does with its input. Needs torch alone, so it runs on each torch version."""

import pytest
import torch
from harness import FAMILIES, LAYERS, MODULES, assert_matches_reference, make, step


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


@pytest.mark.parametrize("name", ["spline-uneven", "spline-tanh", "fourier", "shannon"])
def test_groups_are_independent_layers(name):
    grouped, single, x = make(name, groups=3), make(name), torch.randn(7, 3, 5)
    for group in range(3):
        shared = ("frequencies",)
        single.load_state_dict(
            {k: v if k in shared else v[group] for k, v in grouped.state_dict().items()}
        )
        torch.testing.assert_close(grouped(x)[:, group], single(x[:, group]))


@pytest.mark.parametrize("name", LAYERS)
def test_backward_keeps_no_expansion(name):
    layer, x, saved = make(name, 8, 8), torch.randn(5000, 8, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        layer(x)
    assert max(saved) == x.numel()
