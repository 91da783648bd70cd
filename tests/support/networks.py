"""One layer of every kind, for the tests of curves and formulas."""

import torch
from harness import LAYERS, make

F64 = {"dtype": torch.float64}


def normalised_wavelet():
    layer = make("morlet", batch_norm=True)
    layer(torch.randn(64, 5))
    return layer.eval()


EVERY = {name: lambda name=name: make(name) for name in LAYERS}
EVERY |= {"batch-norm": normalised_wavelet, "groups": lambda: make("spline", groups=2)}
