"""Reversible instance normalisation (Kim et al., ICLR 2022)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Normalised(NamedTuple):
    """A forecast f made from `values` is `level + scale * f` in the original units."""

    values: Tensor
    level: Tensor
    scale: Tensor


class RevIN(nn.Module):
    """Standardises each (..., channels, time) window, with a learned affine map for each channel.

    It returns what undoes this rather than keeping it, so calls cannot disturb each other.

    Args:
        channels: The series in a window.
        affine: Whether there is a learned map.
        eps: Added to the variance.

    Examples:
        >>> from kanops.models import RevIN
        >>> x = 100 + torch.randn(5, 3, 24)
        >>> values, level, scale = RevIN(3)(x)
        >>> torch.allclose(level + scale * values, x)
        True
    """

    def __init__(self, channels: int, affine: bool = True, eps: float = 1e-5) -> None:
        super().__init__()
        self.eps = eps
        self.weight = nn.Parameter(torch.ones(channels, 1)) if affine else None
        self.bias = nn.Parameter(torch.zeros(channels, 1)) if affine else None

    def forward(self, x: Tensor) -> Normalised:
        mean = x.mean(-1, keepdim=True)
        centred = x - mean
        std = (centred.square().mean(-1, keepdim=True) + self.eps).sqrt()
        if self.weight is None or self.bias is None:
            return Normalised(centred / std, mean, std)
        scale = std / (self.weight + self.eps**2)
        return Normalised(centred / scale + self.bias, mean - scale * self.bias, scale)
