"""Runs an optimiser's steps, and remembers the best."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import nn

from kanops.nn.loaders import copying_in_memory
from kanops.nn.spline import KANLinear
from kanops.training.objective import Objective
from kanops.training.optimizers import Optimizer


@dataclass
class History:
    """The loss before training and after each step, without the sparsity penalty."""

    train: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    best_step: int = 0


def list_trained_splines(model: nn.Module) -> list[KANLinear]:
    """Only these may have their knots moved or refined."""
    return [
        module
        for module in model.modules()
        if isinstance(module, KANLinear) and module.spline_weight.requires_grad
    ]


class Trainer:
    def __init__(
        self,
        objective: Objective,
        validation: Objective | None,
        optimizer: Optimizer,
        move_knots: Callable[[], None] | None,
        patience: int,
        on_step: Callable[[], object],
        enough: float = -math.inf,
    ) -> None:
        """Training stops for good at a cost of `enough`."""
        self.model = objective.model
        self.objective = objective
        self.validation = validation
        self.optimizer = optimizer
        self.move_knots = move_knots
        self.patience = patience
        self.on_step = on_step
        self.enough = enough
        self.history = History()
        self.best_cost = math.nan
        self._record_step()

    def is_done(self) -> bool:
        return self.best_cost <= self.enough

    def _record_step(self) -> float:
        """Scores the model as it is now, keeps it if it is the best, and returns its cost."""
        loss, cost = self.objective.score()
        self.history.train.append(loss)
        if self.validation is not None:
            loss, cost = self.validation.score()
            self.history.validation.append(loss)
        if cost < self.best_cost or math.isnan(self.best_cost):
            self.best_cost = cost
            with copying_in_memory():
                self._best_state = copy.deepcopy(self.model.state_dict())
            self.history.best_step = len(self.history.train) - 1
        return cost

    def refine(self, grid: int) -> None:
        for layer in list_trained_splines(self.model):
            if grid != layer.grid_size:
                layer._as_kanops().refine(grid)

    def train_on_grids(self, grids: Sequence[int], steps: int) -> None:
        """With no grids, it trains on those that the layers have."""
        for grid in grids:
            self.refine(grid)
            self.train(steps)
        if not len(grids):
            self.train(steps)

    def train(self, steps: int) -> None:
        """Makes up to so many steps, and goes back to the best so far."""
        to_beat = self.best_cost
        steps_without_gain = 0
        for step in range(steps):
            if self.is_done():
                break
            moves_knots = False
            if self.move_knots is not None and _moves_knots(step, steps):
                self.move_knots()
                moves_knots = True
            self.model.train()
            if step == 0 or (moves_knots and self.optimizer.restarts_with_grid):
                self.optimizer.restart(self.objective)
            self.optimizer.step(self.objective)
            cost = self._record_step()
            self.on_step()
            steps_without_gain += 1
            if cost < to_beat - self.optimizer.least_gain * abs(to_beat):
                to_beat, steps_without_gain = cost, 0
            if not math.isfinite(cost) or steps_without_gain >= self.patience:
                break
        with warnings.catch_warnings():  # Our own optimiser is done with the old parameters.
            warnings.filterwarnings("ignore", "the checkpoint changed")
            self.model.load_state_dict(self._best_state)


def _moves_knots(step: int, steps: int) -> bool:
    """Knots move at steps 0, 1, 2, 4, 8, ... of the first half, as the hidden values settle."""
    return step < steps / 2 and step.bit_count() <= 1
