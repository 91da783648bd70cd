import warnings

import pytest
import torch
import transformers  # noqa: F401 (Its import is what turns the warning on.)
from harness import make
from torch import nn

import kanops
from kanops import interpret


def test_a_mask_that_cannot_be_folded_is_announced_when_it_is_saved():
    model, x = nn.Sequential(make("cheby", 3, 3), make("cheby", 3, 3)), torch.randn(50, 3)
    model[1].weight = model[0].weight
    before = model[0].weight.clone()
    assert interpret.prune(model, x, threshold=1).rows[0].pruned
    assert torch.equal(model[0].weight, before)
    with pytest.warns(UserWarning, match="edge_mask is not a key of a fresh model"):
        model.state_dict()


def test_a_callers_own_mask_leaves_the_weights_alone():
    layer = make("spline")
    before = layer.spline_weight.clone()
    layer.edge_mask = torch.zeros(3, 5)
    with pytest.warns(UserWarning, match="edge_mask"):
        layer.state_dict()
    assert torch.equal(layer.spline_weight, before)


def test_fit_itself_does_not_warn_of_its_scalings():
    x = 300 + 20 * torch.randn(50, 2)
    with warnings.catch_warnings(action="error"):
        kanops.fit(kanops.KAN([2, 1]), x, x[:, 0], steps=1, progress=False)


def test_a_network_that_declares_scalings_loads_a_checkpoint_without_them():
    plain, declared, x = kanops.KAN([2, 1]), kanops.KAN([2, 1], scaling=True), torch.randn(9, 2)
    declared.input_scaling.fill_(7)
    declared.load_state_dict(plain.state_dict())
    torch.testing.assert_close(declared(x), plain(x))
