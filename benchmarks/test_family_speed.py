"""Rational layers beside an MLP, and recognised layers beside their own forward."""

import copy

import pytest
import torch
from support import unknown_layers
from timing import layer_step
from torch import nn

import kanops
from kanops.reference.rational import rational

pytestmark = pytest.mark.filterwarnings("ignore")


class ByFormula(nn.Module):
    """The same layer in plain PyTorch."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        activation = self.layer.activation
        numerators = activation.numerator.expand(activation.groups, -1)
        coefficients = torch.cat([numerators, activation.denominator.abs()], 1)
        return nn.functional.linear(rational(x, coefficients), self.layer.weight, self.layer.bias)


def test_rational(race, device):
    ours = nn.Sequential(kanops.RationalKANLinear(192, 768), kanops.RationalKANLinear(768, 192))
    mlp = nn.Sequential(nn.Linear(192, 768), nn.GELU(), nn.Linear(768, 192))
    x = torch.randn(2048, 192, device=device)
    contestants = [
        layer_step("kanops", "ours", ours, x),
        layer_step("plain PyTorch", "peer", nn.Sequential(*map(ByFormula, ours)), x),
        layer_step("nn.Linear, GELU, nn.Linear", "other", mlp, x),
    ]
    race("Rational, 2,048 × 192 → 768 → 192", contestants, rounds=25)


HOSTS = {
    "Gegenbauer polynomials": unknown_layers.Filled,
    "A trained recurrence": unknown_layers.TrainedRecurrence,
    "Bumps of tanh": unknown_layers.Switched,
    "ReLU bumps with trained ends": unknown_layers.Ramps,
    "Splines plus Gaussians": unknown_layers.SplinesAndBumps,
}


@pytest.mark.full
@pytest.mark.parametrize(("rows", "width"), [(512, 128), (32, 512), (32, 16)])
@pytest.mark.parametrize("name", HOSTS)
def test_recognised(race, device, name, rows, width):
    original = HOSTS[name](width, width)
    x = torch.randn(rows, width, device=device)
    if HOSTS[name] is unknown_layers.Ramps:
        x = x.unsqueeze(-1)
    contestants = [
        layer_step("kanops", "ours", kanops.accelerate(copy.deepcopy(original)), x),
        layer_step("its own forward", "peer", original, x),
    ]
    race(f"Recognised: {name}: {rows} × {width} → {width}", contestants, rounds=15)
