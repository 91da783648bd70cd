"""Replacing fitted decimals by the plainest constants that the error allows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from kanops.symbolic.constants import CLASSES, ConstantClass


def snap(
    values: Tensor,
    is_allowed: Callable[[Tensor], Tensor],
    classes: Sequence[ConstantClass] = CLASSES,
) -> tuple[Tensor, Tensor]:
    """Moves each value to the nearest constant of the plainest class that `is_allowed` accepts.

    Returns the values, and which of them were snapped.
    """
    result = values
    snapped = torch.zeros_like(values, dtype=torch.bool)
    for constants in reversed(classes):
        candidates = constants.nearest(values)
        allowed = is_allowed(candidates)
        result = torch.where(allowed, candidates, result)
        snapped |= allowed
    return result, snapped


def snap_within(values: Tensor, slack: Tensor) -> Tensor:
    """Returns the plainest number within `slack` of each value."""
    return snap(values, lambda candidates: (candidates - values).abs() <= slack)[0]
