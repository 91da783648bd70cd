import copy
import pickle

import pytest
import torch
from harness import make
from support.networks import F64
from torch import nn

import kanops
from kanops.interpret import formula, prune, symbolize


def test_dead_edges_vanish_and_stubborn_ones_are_named():
    layer, x = make("spline", 3, 1, grid_size=30, **F64), 2 * torch.rand(500, 3, **F64) - 1
    layer.spline_weight.data[0, :2] = 0
    layer.base_weight.data[0, 0] = 0
    before = copy.deepcopy(layer.state_dict())
    symbolic = symbolize(nn.Sequential(layer), x, layer(x).detach())
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    report = symbolic.report
    assert (report.dead, report.numeric, report.mse[0]) == (1, ["0[0, 2]"], 0)
    assert report.relative_error == pytest.approx(
        ((symbolic(x) - layer(x)).square().mean().sqrt() / layer(x).std(correction=0)).item()
    )
    found = formula(symbolic, ["a", "b", "c d"])
    assert {s.name for s in found[0].free_symbols} == {"b", "c d"} and "phi" in found.latex()[0]
    symbolic(x).sum().backward()
    assert all(p.grad is not None for p in symbolic.parameters())
    assert torch.equal(pickle.loads(pickle.dumps(symbolic))(x), symbolic(x))


def test_a_planted_autoregression_is_recovered():
    def rule(past):
        return 1.5 * torch.sin(1.2 * past[..., 0]) - 0.4 * past[..., 1]

    values = [torch.zeros((), **F64)] * 3
    for noise in 0.5 * torch.randn(6000, **F64):
        values.append(rule(torch.stack(values[:-3:-1])) + noise)
    rows = torch.stack(values).unfold(0, 4, 1).flip(1)
    model = kanops.KAN([3, 1], grid_eps=1, bias=True, **F64)
    model.update_grid(rows[:, 1:])
    kanops.fit(model, rows[:, 1:], rows[:, :1], steps=5, validation=0)
    prune(model, rows[:, 1:], 0.05)
    symbolic = symbolize(model, rows[:, 1:])
    assert symbolic.report.functions == {"sin": 1, "x": 1} and symbolic.report.dead == 1
    far = 10 * torch.rand(200, 3, **F64) - 5
    assert (symbolic(far)[:, 0] - rule(far)).abs().max() < 0.2
