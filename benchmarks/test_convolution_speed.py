"""A KAN convolution beside the two usual ways of writing one, and nn.Conv2d."""

import pytest
import rivals
import torch
from timing import layer_step
from torch import nn
from torch.nn import functional

import kanops
from kanops.backends.eager import live_splines

pytestmark = pytest.mark.filterwarnings("ignore")


class Unfolded(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer = kanops.KANLinear(9 * inputs, outputs)

    def forward(self, x):
        return self.layer(functional.unfold(x, 3, padding=1).mT).mT.unflatten(2, x.shape[2:])


class Expanded(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.edges = kanops.KANLinear(inputs, 1).requires_grad_(False)
        self.conv = nn.Conv2d(9 * inputs, outputs, 3, padding=1)

    def forward(self, x):
        x = x.movedim(1, -1)
        features = torch.cat(
            [live_splines.expand(x, self.edges._edges()).flatten(-2), functional.silu(x)], -1
        )
        return self.conv(features.movedim(-1, 1))


def test_convolution(race, device):
    x = torch.randn(32, 32, 32, 32, device=device)
    peers = rivals.eager_and_compiled({"expansion and conv2d": lambda: Expanded(32, 64)})
    contestants = [
        layer_step("kanops", "ours", kanops.KANConv2d(32, 64, 3, padding=1), x),
        layer_step("unfolding and KANLinear", "other", Unfolded(32, 64), x),
        *(layer_step(name, "peer", module, x) for name, module in peers),
        layer_step("nn.Conv2d", "other", nn.Conv2d(32, 64, 3, padding=1), x),
    ]
    race("Convolution, 32 × 32 × 32 × 32 → 64, 3 × 3", contestants)
