"""Which optimiser a name stands for."""

import torch

from kanops.arguments import check_choice
from kanops.precision import FULL_DTYPES
from kanops.torch_private import is_batch_norm
from kanops.training.jacobian import Jacobian
from kanops.training.marquardt import LevenbergMarquardt
from kanops.training.objective import Objective, join_residuals
from kanops.training.optimizers import LBFGS, Adam, Optimizer, list_trained

NAMES = ("auto", "lm", "lbfgs", "adam")

# An iteration of Levenberg-Marquardt costs residuals x weights^2, and holds the whole Jacobian.
MOST_WEIGHTS = 1200
_MOST_ENTRIES = 1 << 25
_MOST_UNTAPPED_NUMBERS = 16  # Each takes a backward pass of its own.
_MOST_ENTRIES_IF_ASKED = 1 << 28
_SAME_RESULT = 1e-4  # A GPU may add in another order each time.


def choose_optimizer(
    name: str, objective: Objective, rate: float, batch: int, smooths: bool
) -> Optimizer:
    check_choice("optimizer", name, NAMES)
    if name == "adam":
        return Adam(rate, batch)
    if name == "lbfgs":
        return LBFGS()
    if name == "lm":
        _check_marquardt(objective)
    elif not _suits_marquardt(objective):
        return LBFGS(starts_gently=True)
    return LevenbergMarquardt(smooths)


def _count_weights_and_residuals(objective: Objective) -> tuple[int, int]:
    weights = sum(parameter.numel() for parameter in list_trained(objective.model))
    return weights, sum(part.numel() for part in objective.residuals())


def _find_obstacle(objective: Objective) -> str | None:
    """Says what Levenberg-Marquardt needs, if that is missing."""
    if not objective.is_least_squares():
        return 'loss="mse" with no sparsity'
    if is_distributed():
        return "one process"
    if any(map(is_batch_norm, objective.model.modules())):
        return "rows that do not depend on each other, as they do under BatchNorm"
    if any(p.dtype not in FULL_DTYPES for p in list_trained(objective.model)):
        return "float32 or float64"
    objective.model.train()
    with torch.no_grad():
        first, second = (join_residuals(objective.residuals()) for _ in range(2))
    if not torch.allclose(first, second, rtol=_SAME_RESULT, atol=_SAME_RESULT, equal_nan=True):
        return "the same result from each call, with no dropout or random points"
    return None


def _suits_marquardt(objective: Objective) -> bool:
    if _find_obstacle(objective) is not None:
        return False
    weights, residuals = _count_weights_and_residuals(objective)
    if weights > MOST_WEIGHTS or weights * residuals > _MOST_ENTRIES:
        return False
    return sum(p.numel() for p in Jacobian(objective).untapped) <= _MOST_UNTAPPED_NUMBERS


def _check_marquardt(objective: Objective) -> None:
    if (needed := _find_obstacle(objective)) is not None:
        raise ValueError(f'optimizer="lm" takes {needed}; use "lbfgs" or "adam"')
    weights, residuals = _count_weights_and_residuals(objective)
    if weights * max(weights, residuals) > _MOST_ENTRIES_IF_ASKED:
        raise ValueError(
            f'{weights:,} weights and {residuals:,} residuals are too many for optimizer="lm"; '
            'use "lbfgs"'
        )


def is_distributed() -> bool:
    """A rank sees only its own rows, and its wrapper must see every backward pass."""
    return torch.distributed.is_available() and torch.distributed.is_initialized()
