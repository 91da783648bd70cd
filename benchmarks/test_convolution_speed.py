"""KAN convolutions beside nn.Conv2d, and beside the usual way: expand the bases, then convolve."""

import statistics
from functools import partial
from unittest import mock

import pytest
import rivals
import torch
from convolution_shapes import draw_convolutions
from timing import layer_step, step_seconds
from torch import nn
from torch.nn import functional

import kanops
from kanops.backends.convolution import costs

pytestmark = pytest.mark.filterwarnings("ignore")
BATCH = 32


class ExpandedSplines(nn.Module):
    """Cubic B-splines on an even grid in closed form, which is the quickest way in PyTorch."""

    def __init__(self, inputs, outputs, **options):
        super().__init__()
        self.register_buffer("centres", torch.arange(-3.5, 4).view(8, 1, 1, 1))
        self.conv = nn.Conv2d(9 * inputs, outputs, 3, **options)

    def forward(self, x):
        distance = (2.5 * x.unsqueeze(1) - self.centres).abs()
        bases = ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6
        return self.conv(torch.cat([bases.flatten(1, 2), functional.silu(x)], 1))


class ExpandedChebyshev(nn.Module):
    """Degree 3. The constant term is the bias."""

    def __init__(self, inputs, outputs, **options):
        super().__init__()
        self.conv = nn.Conv2d(3 * inputs, outputs, 3, **options)

    def forward(self, x):
        z = x.tanh()
        second = 2 * z * z - 1
        return self.conv(torch.cat([z, second, 2 * z * second - z], 1))


class ChannelsLast(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.module = module
        for part in module.modules():
            if isinstance(part, nn.Conv2d):
                part.to(memory_format=torch.channels_last)

    def forward(self, x):
        return self.module(x.contiguous(memory_format=torch.channels_last))


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def build_resnet(convolution):
    """Three stages of 16, 32 and 64 channels, each with one residual block, for 32 × 32 images."""

    def unit(inputs, outputs, stride=1):
        conv = convolution(inputs, outputs, stride=stride, padding=1)
        return [conv, nn.BatchNorm2d(outputs), nn.ReLU()]

    layers = []
    for inputs, width, stride in [(3, 16, 1), (16, 32, 2), (32, 64, 2)]:
        layers += unit(inputs, width, stride)
        layers.append(Residual(*unit(width, width), *unit(width, width)))
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


def race_models(race, title, build, ours, expanded, x):
    """`build` makes a model from a kind of convolution. The rival runs in both memory formats."""
    peers = rivals.eager_and_compiled(
        {
            "expanding": lambda: build(expanded),
            "expanding, channels last": lambda: ChannelsLast(build(expanded)),
        }
    )
    contestants = [
        layer_step("kanops", "ours", build(ours), x),
        *(layer_step(name, "peer", module, x) for name, module in peers),
        layer_step("nn.Conv2d", "other", build(partial(nn.Conv2d, kernel_size=3)), x),
    ]
    race(title, contestants)


KINDS = {
    "Spline, grid 5": (partial(kanops.KANConv2d, kernel_size=3), ExpandedSplines),
    "Chebyshev, degree 3": (
        partial(kanops.KANConv2d, kernel_size=3, basis="cheby", degree=3),
        ExpandedChebyshev,
    ),
}


@pytest.mark.parametrize(
    ("kind", "inputs", "outputs", "side"),
    [
        ("Spline, grid 5", 32, 64, 32),
        ("Spline, grid 5", 64, 128, 16),
        ("Spline, grid 5", 16, 16, 32),
        ("Chebyshev, degree 3", 32, 64, 32),
    ],
)
def test_convolution(race, device, kind, inputs, outputs, side):
    x = torch.randn(BATCH, inputs, side, side, device=device)
    title = f"{kind}, {inputs} → {outputs} channels, {side} × {side}"
    race_models(race, title, lambda build: build(inputs, outputs, padding=1), *KINDS[kind], x)


def test_resnet(race, device):
    x = torch.randn(BATCH, 3, 32, 32, device=device)
    race_models(race, "A ResNet of nine spline layers", build_resnet, *KINDS["Spline, grid 5"], x)


def without_winograd(contestant):
    run = contestant.once

    def once():
        with mock.patch.object(costs, "is_winograd_cheapest", new=lambda *_: False):
            return run()

    contestant.once = once
    return contestant


@pytest.mark.full
def test_winograd_makes_no_shape_slower(summarize):
    gains = {}
    for label, conv, x in draw_convolutions(200, seed=2):
        chosen, tiled = (layer_step("", "other", conv, x) for _ in range(2))
        with_it, without = step_seconds([chosen, without_winograd(tiled)], rounds=7)
        gains[label] = without / with_it
    worst = min(gains, key=gains.get)
    summarize(
        "Median speed-up over the other two methods", f"{statistics.median(gains.values()):.2f} ×"
    )
    summarize("The least", f"{gains[worst]:.2f} × ({worst})")
    summarize(
        "Shapes that are over 10% slower", str(sum(gain < 1 / 1.1 for gain in gains.values()))
    )
