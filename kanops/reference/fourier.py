"""The Fourier basis."""

import torch
from torch import Tensor


def fourier_basis(x: Tensor, frequencies: Tensor) -> Tensor:
    """cos(f0 x), sin(f0 x), cos(f1 x), ... along a new last dimension."""
    angle = x.unsqueeze(-1) * frequencies
    return torch.stack([torch.cos(angle), torch.sin(angle)], dim=-1).flatten(-2)
