"""Bringing data that are far from unit size to where a KAN's grids lie."""

import warnings

import torch
from torch import Tensor, nn

from kanops.nn.network import KAN

# Columns within these limits train well as they are, and their formulas stay free of a scaling.
_LARGEST_MEAN = 2
_LEAST_SPREAD = 0.1
_LARGEST_SPREAD = 4


def measure_columns(values: Tensor) -> Tensor:
    """Returns each column's mean and spread. A constant column's spread is its size, or 1."""
    exact = values.cpu().double()
    largest = exact.abs().amax(0)
    largest = torch.where(largest > 0, largest, 1)
    spread, mean = torch.std_mean(exact / largest, 0, correction=0)
    return (torch.stack([mean, torch.where(spread > 0, spread, 1)]) * largest).to(values)


def find_scaling(values: Tensor) -> Tensor | None:
    """Returns each column's mean and spread, if any column is far from unit size."""
    scaling = measure_columns(values)
    mean, spread = scaling
    has_usual_spread = (spread > _LEAST_SPREAD) & (spread < _LARGEST_SPREAD)
    return None if (has_usual_spread & (mean.abs() < _LARGEST_MEAN)).all() else scaling


def should_scale(model: nn.Module, x: Tensor, y: Tensor | None, asked: bool | None) -> bool:
    """Warns if it is left to us, and the model cannot take a scaling that the data need."""
    is_network = isinstance(model, KAN)
    if asked and not is_network:
        raise ValueError("scale=True is for a kanops.KAN; standardise the data for any other model")
    if asked is not None:
        return asked
    if isinstance(model, KAN) and model._is_as_made():
        return True
    for name, values, held in (("x", x, "input_scaling"), ("y", y, "output_scaling")):
        if values is None or values.dim() != 2 or getattr(model, held, None) is not None:
            continue
        if find_scaling(values) is not None:
            remedy = "standardise it, or use a kanops.KAN, which fit standardises"
            if is_network:
                remedy = "scale=True standardises it, and changes what this network has learnt"
            warnings.warn(
                f"{name} is far from unit size, which trains badly; {remedy}. scale=False keeps "
                "this quiet",
                stacklevel=4,
            )
            break
    return False
