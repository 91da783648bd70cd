"""`fit_residuals`: training on equations, with no table of answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.seeding import devices_of, forked_generators
from kanops.training.choice import choose_optimizer
from kanops.training.fit import check_settings, show_progress
from kanops.training.objective import ResidualObjective, join_residuals
from kanops.training.trainer import History, Trainer, list_trained_splines


class _Caller(nn.Module):
    """Lets the tools that trace a model see every call that the residuals make."""

    def __init__(self, objective: ResidualObjective) -> None:
        super().__init__()
        self.model = objective.model
        self.objective = objective

    def forward(self, _: Tensor) -> list[Tensor]:
        return self.objective.residuals()


def fit_residuals(
    model: nn.Module,
    residuals: Callable[[Any, Any], Any],
    points: Any,
    *,
    steps: int = 40,
    optimizer: str = "auto",
    tolerance: float = 0.0,
    rate: float = 1e-2,
    grids: Sequence[int] = (),
    update_grids: bool = True,
    patience: int = 8,
    seed: int = 0,
    progress: bool = True,
) -> History:
    """Trains `model` in place to make `residuals(model, points)` zero, by least squares.

    Args:
        model: Any module. All its parameters that need a gradient are trained.
        residuals: It returns a tensor, or a tuple, list or dict of them, such as an equation's
            residuals and those of its boundary. All their numbers count alike, so weigh them there.
        points: A tensor, or a tuple, list or dict of them. They arrive needing a gradient.
        steps: For each grid, as in `fit`. A step of Adam is 20 updates.
        optimizer: "auto", "lm", "lbfgs" or "adam", as in `fit`.
        tolerance: Training stops once the RMS of the residuals is this small.
        rate: Adam's learning rate.
        grids: Grid sizes to train at in turn.
        update_grids: Whether the knots follow the points, early in each grid's steps.
        patience: A grid's training ends after so many steps with no gain.
        seed: Of any random numbers that `residuals` draws. Only Adam can follow those.
        progress: Whether to show a progress bar.

    Returns:
        The mean squared residual for each step, as `train`, and `best_step`.

    Examples:
        >>> def decay(u, t):  # u' = -u, from u(0) = 1
        ...     (slope,) = torch.autograd.grad(u(t).sum(), t, create_graph=True)
        ...     return slope + u(t), u(t[:1]) - 1
        >>> u, t = kanops.KAN([1, 1]), torch.linspace(0, 1, 50).unsqueeze(1)
        >>> history = kanops.fit_residuals(u, decay, t, progress=False)
        >>> torch.allclose(u(t), torch.exp(-t), atol=1e-4)
        True
    """
    check_settings(model, rate, grids, steps=steps, patience=patience)
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be a finite number from 0, got {tolerance}")
    was_training = model.training
    with forked_generators(devices_of(model), seed), torch.enable_grad():
        objective = ResidualObjective(model, residuals, points)
        objective = replace(objective, unit=_measure_start(objective))
        method = choose_optimizer(optimizer, objective, rate, batch=1, smooths=False)
        move_knots = None
        if update_grids and list_trained_splines(model):
            move_knots = partial(tracing.update_grids, _Caller(objective), torch.zeros(1))
        with show_progress(progress) as bar:
            enough = (tolerance / objective.unit) ** 2
            trainer = Trainer(objective, None, method, move_knots, patience, bar.update, enough)
            trainer.train_on_grids(grids, steps)
    model.train(was_training).zero_grad()
    return trainer.history


def _measure_start(objective: ResidualObjective) -> float:
    """Returns the RMS of the first residuals, which it checks."""
    values = join_residuals(objective.residuals())
    if not values.numel() or not values.isfinite().all():
        raise ValueError("the residuals are empty, or not all finite, before any training")
    if not values.requires_grad:
        raise ValueError("the residuals have no gradient; pass create_graph=True to autograd.grad")
    return float(values.detach().cpu().double().square().mean().sqrt()) or 1.0
