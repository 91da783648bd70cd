"""`fit`: the usual way to train a KAN on a table of numbers."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from kanops.arguments import check_integer
from kanops.interpret import tracing
from kanops.nn.loaders import copying_in_memory
from kanops.nn.spline import KANLinear
from kanops.seeding import devices_of, forked_generators
from kanops.training.data import Dataset, hold_out, to_dataset
from kanops.training.objective import Loss, Objective
from kanops.training.optimizers import LBFGS, Adam, Optimizer
from kanops.training.scaling import set_scaling

_LOSSES: dict[str, Loss] = {"mse": functional.mse_loss, "cross_entropy": functional.cross_entropy}

# A model counts as untrained unless its loss is below this share of a constant guess's.
_TRAINED_BELOW = 0.8


@dataclass
class History:
    """The loss before training and after each step, without the sparsity penalty."""

    train: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    best_step: int = 0


class _Trainer:
    """Runs the steps, and remembers the best."""

    def __init__(
        self, objective: Objective, optimizer: Optimizer, train: Dataset, validation: Dataset | None
    ) -> None:
        self.model = objective.model
        self.objective = objective
        self.optimizer = optimizer
        self.train = train
        self.validation = validation
        self.history = History()
        self.best_cost = math.nan
        self.record_step()

    def record_step(self) -> float:
        """Scores the model as it is now, keeps it if it is the best, and returns its cost."""
        loss = self.objective.evaluate(self.train)
        self.history.train.append(loss)
        if self.validation is not None:
            loss = self.objective.evaluate(self.validation)
            self.history.validation.append(loss)
        with torch.no_grad():
            cost = float(self.objective.cost(torch.tensor(loss, dtype=torch.float64), self.train.x))
        if cost < self.best_cost or math.isnan(self.best_cost):
            self.best_cost = cost
            with copying_in_memory():
                self.best_state = copy.deepcopy(self.model.state_dict())
            self.history.best_step = len(self.history.train) - 1
        return cost

    def train_on_grid(
        self,
        grid: int | None,
        steps: int,
        update_grids: bool,
        patience: int,
        on_step: Callable[[], object],
    ) -> None:
        """Refines to `grid` if one is given, trains, and goes back to the best step so far."""
        splines = [m for m in self.model.modules() if isinstance(m, KANLinear)]
        for layer in splines:
            if grid is not None and grid != layer.grid_size:
                layer._as_kanops().refine(grid)
        first_step = len(self.history.train)
        for step in range(steps):
            moves_knots = update_grids and bool(splines) and _moves_knots(step, steps)
            if moves_knots:
                tracing.update_grids(self.model, self.train.x)
            if step == 0 or (moves_knots and self.optimizer.restarts_with_grid):
                self.optimizer.restart([p for p in self.model.parameters() if p.requires_grad])
            self.model.train()
            self.optimizer.step(self.objective, self.train)
            cost = self.record_step()
            on_step()
            steps_without_gain = len(self.history.train) - max(
                self.history.best_step + 1, first_step
            )
            if not math.isfinite(cost) or steps_without_gain >= patience:
                break
        with warnings.catch_warnings():  # Our own optimiser is done with the old parameters.
            warnings.filterwarnings("ignore", "the checkpoint changed")
            self.model.load_state_dict(self.best_state)


def _moves_knots(step: int, steps: int) -> bool:
    """Knots move at steps 0, 1, 2, 4, 8, ... of the first half, as the hidden values settle."""
    return step < steps / 2 and step.bit_count() <= 1


def _check_settings(
    optimizer: str,
    loss: str | Loss,
    sparsity: float,
    rate: float,
    grids: Sequence[int],
    **counts: int,
) -> None:
    if optimizer not in ("lbfgs", "adam") or not (callable(loss) or loss in _LOSSES):
        raise ValueError(
            f"optimizer is lbfgs or adam, and loss is mse, cross_entropy or a function; "
            f"got {optimizer!r} and {loss!r}"
        )
    if not (sparsity >= 0 and rate > 0):
        raise ValueError(f"sparsity must be 0 or more and rate above 0; got {sparsity} and {rate}")
    for name, count in counts.items():
        check_integer(name, count)
    for grid in grids:
        check_integer("a grid", grid)


def _build_objective(
    model: nn.Module, loss: str | Loss, sparsity: float, optimizer: Optimizer, train: Dataset
) -> Objective:
    function = loss if callable(loss) else _LOSSES[loss]
    unit = 1.0
    if loss == "mse":
        unit = float(train.y.var(0, correction=0).mean()) or 1.0
    takes_root = optimizer.prefers_root and function is functional.mse_loss
    return Objective(model, function, unit, sparsity, takes_root)


def _is_untrained(objective: Objective, train: Dataset, has_labels: bool) -> bool:
    constant_guess = math.log(len(train.y.unique())) if has_labels else objective.unit
    return not objective.evaluate(train) < _TRAINED_BELOW * constant_guess


def fit(
    model: nn.Module,
    x: Any,
    y: Any,
    *,
    steps: int = 20,
    optimizer: str = "lbfgs",
    rate: float = 1e-2,
    batch: int = 256,
    loss: str | Loss = "mse",
    sparsity: float = 0.0,
    grids: Sequence[int] = (),
    update_grids: bool = True,
    validation: float | tuple[Any, Any] = 0.2,
    patience: int = 8,
    seed: int = 0,
    progress: bool = True,
) -> History:
    """Trains `model` in place, and leaves it at its best step on the validation rows.

    An untrained `KAN` whose x or y is far from unit size learns their means and spreads, and from
    then on takes and gives values in the data's own units.

    Args:
        model: Any module. Grids and sparsity concern the kanops layers in it.
        x: (rows, inputs), as a tensor, an array or a data frame.
        y: (rows,) or (rows, outputs); for "cross_entropy", (rows,) integer labels.
        steps: For each grid. A step is 20 iterations of LBFGS, or an epoch of Adam.
        optimizer: "lbfgs", on all the rows, or "adam".
        rate: Adam's learning rate.
        batch: Adam's rows at a time.
        loss: "mse", "cross_entropy", or a function of the outputs and y.
        sparsity: The weight of `interpret.l1_entropy_penalty`, such as 1e-3. It then counts in
            the choice of the best step too.
        grids: Grid sizes to train at in turn, such as (3, 10, 20).
        update_grids: Whether the knots follow the data, early in each grid's steps.
        validation: The share of the rows to hold out, or (x, y). With 0 the training loss decides.
        patience: A grid's training ends after so many steps with no new best.
        seed: Of the split and the batches. The caller's random state is left alone.
        progress: Whether to show a progress bar.

    Returns:
        The losses `train` and `validation` for each step, and `best_step`.

    Examples:
        >>> model, x = kanops.KAN([1, 1]), torch.rand(200, 1) * 2 - 1
        >>> history = kanops.fit(model, x, torch.sin(3 * x), steps=5, progress=False)
        >>> history.validation[history.best_step] < 1e-3
        True
    """
    from tqdm import tqdm

    _check_settings(
        optimizer, loss, sparsity, rate, grids, steps=steps, batch=batch, patience=patience
    )
    if not any(p.requires_grad for p in model.parameters()):
        raise ValueError("the model has no parameter to train, as after kanops.freeze")
    method: Optimizer = Adam(rate, batch) if optimizer == "adam" else LBFGS()
    has_labels = loss == "cross_entropy"
    was_training = model.training
    with forked_generators(devices_of(model), seed), torch.enable_grad():
        train = to_dataset(model, x, y, has_labels)
        held_out: Dataset | None
        if isinstance(validation, tuple):
            held_out = to_dataset(model, *validation, has_labels)
        else:
            train, held_out = hold_out(train, validation)
        objective = _build_objective(model, loss, sparsity, method, train)
        if not callable(loss) and _is_untrained(objective, train, has_labels):
            set_scaling(model, train.x, None if has_labels else train.y)

        trainer = _Trainer(objective, method, train, held_out)
        stages: list[int | None] = [*grids] or [None]
        # With disable=None, tqdm shows the bar only on a terminal.
        with tqdm(
            total=steps * len(stages), disable=None if progress else True, leave=False
        ) as bar:
            for grid in stages:
                trainer.train_on_grid(grid, steps, update_grids, patience, bar.update)
    model.train(was_training).zero_grad()
    return trainer.history
