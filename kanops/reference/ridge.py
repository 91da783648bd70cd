"""Ridge functions: one profile, on a line of its own for each input and term."""

from collections.abc import Callable

import torch
from torch import Tensor

# These are in the order of kanops.bases.PROFILES.
PROFILE_FUNCTIONS: tuple[Callable[[Tensor], Tensor], ...] = (
    lambda u: torch.exp(-u * u),
    lambda u: 1 - torch.tanh(u) ** 2,
    lambda u: torch.relu(1 - u * u) ** 2,
    torch.sin,
)


def ridge_arguments(x: Tensor, table: Tensor) -> Tensor:
    """slope * x + offset for each row (slope, offset, height) of an (I, B, 3) table."""
    return torch.addcmul(table[..., 1], table[..., 0], x.unsqueeze(-1))


def ridge_basis(x: Tensor, table: Tensor, profile: int) -> Tensor:
    return table[..., 2] * PROFILE_FUNCTIONS[profile](ridge_arguments(x, table))
