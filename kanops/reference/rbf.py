"""Gaussian radial basis functions."""

import torch
from torch import Tensor


def rbf_basis(x: Tensor, table: Tensor) -> Tensor:
    """exp(-((x - centre) / width)^2) for each row (centre, 1 / width) of the table."""
    return torch.exp(-(((x.unsqueeze(-1) - table[:, 0]) * table[:, 1]) ** 2))
