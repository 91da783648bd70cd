"""A small network, fitted to a function."""

import torch

import kanops


def fitted(law, noise=0.0, rows=500):
    x = 2 * torch.rand(rows, 3, dtype=torch.float64) - 1
    y = law(*x.T).unsqueeze(1) + noise * torch.randn(rows, 1)
    model = kanops.KAN([3, 1], 8, bias=True, grid_eps=1, dtype=x.dtype)
    kanops.fit(model, x, y, steps=6)
    return model, x, y
