"""Seeded random convolutions that Winograd's method can run."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor

import kanops
from kanops.nn.convolution import KANConv

_MOST_PRODUCTS = 1 << 30  # This keeps the slowest method near a tenth of a second.
_MOST_WEIGHTS = 1 << 23
_MOST_VALUES = 1 << 22  # of x or y


def draw_convolutions(count: int, seed: int) -> Iterator[tuple[str, KANConv, Tensor]]:
    """Yields a description, a layer with no padding and its input. Sizes are log-uniform."""
    generator = random.Random(seed)

    def draw(low: int, high: int) -> int:
        return round(math.exp(generator.uniform(math.log(low), math.log(high))))

    drawn = 0
    while drawn < count:
        is_2d = generator.random() < 0.7
        size = [draw(2, 128)] * 2 if is_2d else [draw(4, 2048)]
        groups = draw(2, 32) if generator.random() < 0.2 else 1
        batch, channels, outputs = draw(1, 128), groups * draw(1, 256), groups * draw(1, 256)
        if generator.random() < 0.6:
            terms = draw(3, 48)
            options = {"grid_size": terms}
        else:
            basis, name = generator.choice([("cheby", "degree"), ("rbf", "centres")])
            terms = draw(2, 10)
            options = {"basis": basis, name: terms}
        weights = channels * outputs // groups * 3 ** len(size) * terms
        pixels = batch * math.prod(size)
        values = pixels * max(channels, outputs)
        if weights > _MOST_WEIGHTS or weights * pixels > _MOST_PRODUCTS or values > _MOST_VALUES:
            continue
        drawn += 1
        build = kanops.KANConv2d if is_2d else kanops.KANConv1d
        x = torch.randn(batch, channels, *(side + 2 for side in size))
        settings = ", ".join(f"{k} {v}" for k, v in (options | {"groups": groups}).items())
        label = f"{' × '.join(map(str, x.shape))} → {outputs}, {settings}"
        yield label, build(channels, outputs, 3, groups=groups, **options), x
