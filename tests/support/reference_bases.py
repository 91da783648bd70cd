"""The reference's bases at fixed points."""

import torch

from kanops.reference import layer

X = torch.linspace(-3.1, 3.1, 201, dtype=torch.float64)


def basis_of(module):
    return layer.expand(X.unsqueeze(1), module.double()._edges())[:, 0].numpy()
