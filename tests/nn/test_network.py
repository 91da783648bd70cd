from itertools import pairwise

import pytest
import torch
from harness import MODULES
from torch import nn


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
