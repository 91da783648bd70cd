import pytest
import torch
from harness import FAMILIES, make, scramble
from support.networks import EVERY
from torch import nn

import kanops
from kanops import interpret
from kanops.interpret import prune


def test_multiplication_nodes_are_pruned_whole_and_plotted():
    model, x = scramble(kanops.KAN([2, [2, 2], 1], mult_arity=3, bias=True)), torch.randn(99, 2)
    assert model.layers[0].out_features == 8
    for parameter in (model.layers[2].base_weight, model.layers[2].spline_weight):
        parameter.data[:, 1:3] = 0
    before = model(x)
    prune(model, x, by="node")
    fresh = kanops.KAN([2, [2, 2], 1], mult_arity=3, bias=True)
    fresh.load_state_dict(model.state_dict())
    assert fresh.layers[1].arities.tolist() == [1, 3]
    torch.testing.assert_close(fresh(x), before, rtol=1e-4, atol=1e-4)
    assert "×" in [text.get_text() for text in interpret.plot(model, x).axes[0].texts]


@pytest.mark.parametrize("name", [*FAMILIES[:-1], "spline-tanh", "batch-norm", "groups"])
def test_pruned_edges_stay_zero_through_training_and_reloading(name):
    layer = EVERY[name]()
    x = torch.randn(99, *layer.input_shape)
    optimizer, mean = torch.optim.Adam(layer.parameters(), 0.1), layer(x).mean(0)
    (row,) = prune(
        layer, x, threshold=float(interpret.importance(layer, x).edges[""].quantile(0.7))
    ).rows
    gone = layer.edge_mask == 0
    assert 0 < row.pruned == gone.sum() < row.total == row.pruned + row.preserved
    if layer.bias is not None or name == "batch-norm":
        torch.testing.assert_close(layer(x).mean(0), mean, rtol=1e-4, atol=1e-4)
    layer(x).square().mean().backward()
    optimizer.step()
    fresh = EVERY[name]()
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(x), layer(x)) and not interpret.curves(fresh, x)[0][:, gone].any()


@pytest.mark.parametrize("name", FAMILIES[:-1])
def test_pruned_nodes_shrink_the_layers(name):
    def build():
        return nn.Sequential(make(name, 3, 6, bias=True), make(name, 6, 2, bias=True))

    model, x = build(), torch.randn(99, 3)
    for key, parameter in model.named_parameters():
        if "weight" in key:
            parameter.data[(slice(0, 2),) if key[0] == "0" else (slice(None), 5)] = 0
    before = model(x)
    table = prune(model, x, 1e-4, by="node")
    assert (model[0].out_features, model[1].in_features) == (3, 3)
    assert [row[1:] for row in table.rows] == [(9, 9, 18), (6, 6, 12)] and "50.00%" in str(table)
    fresh = build()
    fresh.load_state_dict(model.state_dict())
    torch.testing.assert_close(fresh(x), before, rtol=1e-4, atol=1e-4)
