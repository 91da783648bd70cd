"""The mother wavelets, with Wav-KAN's signs and constants."""

import math

import torch
from torch import Tensor

# Shannon's series serves below this |u|. There, these last powers reach each dtype's precision.
_SERIES_LIMIT = 2
_LAST_POWER_IN_FLOAT64 = 26
_LAST_POWER_IN_FLOAT32 = 16


def mexican_hat(u: Tensor) -> Tensor:
    return 2 / (math.sqrt(3) * math.pi**0.25) * (u**2 - 1) * torch.exp(-(u**2) / 2)


def morlet(u: Tensor) -> Tensor:
    return torch.cos(5 * u) * torch.exp(-(u**2) / 2)


def dog(u: Tensor) -> Tensor:
    return -u * torch.exp(-(u**2) / 2)


def meyer(u: Tensor) -> Tensor:
    v = u.abs().clamp(max=1)
    t = (2 * v - 1).clamp(min=0)
    ramp = t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
    return torch.where(v >= 1, 0, torch.sin(math.pi * v) * torch.cos(math.pi / 2 * ramp))


def shannon(u: Tensor) -> Tensor:
    """sin(u) / u. The series keeps the derivatives exact near zero, where the quotient cancels."""
    small = u.abs() < _SERIES_LIMIT
    square = torch.where(small, u, 0) ** 2
    far = torch.where(small, 1, u)
    last_power = _LAST_POWER_IN_FLOAT64 if u.dtype == torch.float64 else _LAST_POWER_IN_FLOAT32
    series = torch.ones_like(u)
    for n in range(last_power, 0, -2):
        series = 1 - square / (n * (n + 1)) * series
    return torch.where(small, series, torch.sin(far) / far)


# These are in the order of kanops.bases.WAVELETS.
WAVELET_FUNCTIONS = (mexican_hat, morlet, dog, meyer, shannon)
