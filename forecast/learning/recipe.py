"""The settings of a training run, and its schedule of learning rates."""

import math
from dataclasses import dataclass

from kanops.arguments import check_choice, check_integer
from kanops.forecast.learning.losses import LOSSES

_FINAL_RATE_SHARE = 0.02  # The cosine ends a little above zero, so that the last epoch still moves.


@dataclass(frozen=True)
class Recipe:
    rate: float = 1e-3
    batch: int = 64
    epochs: int = 10
    steps_per_epoch: int = 132  # at most: an epoch on a long series is a random part of it
    warmup_epochs: float = 0.5
    schedule: str = "cosine"  # or "halve", after each epoch
    weight_decay: float = 1e-5
    patience: int = 3
    loss: str = "mse_and_mae"
    criterion: str = "mse"  # chooses the epoch, on validation data
    averaging: float = 0.99  # decay of the running average of the weights; 0 for none
    validation_rows: int = 7000  # windows times channels
    optimizer: str = "adamw"  # or "lbfgs", on all the windows, up to `batch`
    prune_below: float = 0.0  # if set, prunes edges half-way and trains on
    max_seconds: float = math.inf
    grid_epochs: int = 0  # if set, spline grids move to the data this often, in the first half

    def __post_init__(self) -> None:
        for name in ("batch", "steps_per_epoch", "patience", "validation_rows"):
            check_integer(name, getattr(self, name))
        for name in ("epochs", "grid_epochs"):
            check_integer(name, getattr(self, name), least=0)
        check_choice("schedule", self.schedule, ("cosine", "halve"))
        check_choice("optimizer", self.optimizer, ("adamw", "lbfgs"))
        check_choice("loss", self.loss, tuple(LOSSES))
        check_choice("criterion", self.criterion, tuple(LOSSES))

    def prunes_before(self, epoch: int) -> bool:
        return bool(self.prune_below) and epoch == self.epochs // 2 + 1

    def moves_grids_before(self, epoch: int) -> bool:
        in_first_half = 1 <= epoch <= self.epochs // 2
        return bool(self.grid_epochs) and in_first_half and (epoch - 1) % self.grid_epochs == 0


def rate_factor(recipe: Recipe, epoch: float) -> float:
    """Returns the share of the recipe's rate that applies after so many epochs."""
    if epoch < recipe.warmup_epochs:
        return epoch / recipe.warmup_epochs
    if recipe.schedule == "halve":
        return 0.5 ** (math.ceil(epoch) - 1)
    done = (epoch - recipe.warmup_epochs) / max(recipe.epochs - recipe.warmup_epochs, 1e-9)
    return _FINAL_RATE_SHARE + (1 - _FINAL_RATE_SHARE) * (1 + math.cos(math.pi * done)) / 2
