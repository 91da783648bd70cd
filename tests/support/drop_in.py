"""Every kind of module, with an input for it."""

from functools import partial

import pytest
import torch
from harness import FAMILIES, MODULES, scramble

import kanops

VARIANTS = {
    name: MODULES[name]
    for name in (*FAMILIES, "spline-tanh", "morlet", "dog", "meyer", "shannon", "mixture-top1")
}
VARIANTS["fastkan"] = partial(kanops.RBFKANLinear, layer_norm=True)
VARIANTS["network"] = lambda i, o, **options: kanops.KAN([i, 2, o], **options)
close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4)


@pytest.fixture(params=VARIANTS)
def build(request):
    return partial(VARIANTS[request.param], 5, 3)


@pytest.fixture
def module(build):
    return scramble(build())


@pytest.fixture
def x():
    return torch.randn(7, 5)


@pytest.fixture
def dy():
    return torch.randn(7, 3)
