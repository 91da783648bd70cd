"""Bringing data that are far from unit size to where a KAN's grids lie."""

import warnings

import torch
from torch import Tensor, nn

from kanops.nn.network import KAN

# Columns within these limits train well as they are, and their formulas stay free of a scaling.
_LARGEST_MEAN = 2
_LEAST_SPREAD = 0.1
_LARGEST_SPREAD = 4


def find_scaling(values: Tensor) -> Tensor | None:
    """Returns each column's mean and spread, if any column is far from unit size."""
    spread, mean = torch.std_mean(values, 0, correction=0)
    usual_spread = (spread == 0) | ((spread > _LEAST_SPREAD) & (spread < _LARGEST_SPREAD))
    if (usual_spread & (mean.abs() < _LARGEST_MEAN)).all():
        return None
    return torch.stack([mean, torch.where(spread > 0, spread, 1)])


def set_scaling(model: nn.Module, x: Tensor, y: Tensor | None) -> None:
    """Gives a `KAN` the scalings of x and y. Any other model has no place for them."""
    if isinstance(model, KAN):
        model._set_scaling("input_scaling", find_scaling(x))
        model._set_scaling("output_scaling", None if y is None else find_scaling(y))
    elif find_scaling(x) is not None and x.dim() == 2:
        warnings.warn(
            "x is far from unit size, which trains badly; standardise it, or use a kanops.KAN, "
            "which fit standardises",
            stacklevel=3,
        )
