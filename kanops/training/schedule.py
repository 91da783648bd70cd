"""What `fit` does by itself around its steps: other starts, finer grids, and a verdict."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch.nn import functional

from kanops.residuals import chance_of_noise
from kanops.training.choice import MOST_WEIGHTS
from kanops.training.marquardt import LevenbergMarquardt
from kanops.training.objective import TableObjective
from kanops.training.optimizers import list_trained
from kanops.training.trainer import Trainer, list_trained_splines

# Costs here are mean squared errors over each output's variance.
_GOOD_START = 3e-4
_POOR_FIT = 2.5e-3  # An RMS error of 5% is worth a word if it is not noise.
_USELESS_FIT = 0.95

_STEPS_OF_A_START = 3
_MOST_STARTS = 16
_WEIGHTS_IN_ALL_STARTS = 1500  # A larger network is seldom stuck, and its starts take longer.

_FALSE_STRUCTURE = 1e-3  # Noise is taken for structure so rarely.
_LEAST_GAIN_OF_A_GRID = 2
_MOST_IDLE_GRIDS = 2  # A quick ripple shows only on a grid that is fine enough for it.
_ROWS_PER_INTERVAL = 8

_SMOOTHING_FACTOR = 10
_SMOOTHING_ROUNDS = 3


def _count_weights(trainer: Trainer) -> int:
    return sum(parameter.numel() for parameter in list_trained(trainer.model))


@torch.no_grad()
def has_structure(objectives: list[TableObjective]) -> bool:
    """Whether some output's residuals, on all these rows, still follow the inputs."""
    objectives[0].model.eval()
    x = torch.cat([objective.data.x for objective in objectives]).flatten(1)
    residuals = torch.cat([objective.residuals()[0] for objective in objectives])
    columns = residuals.reshape(len(x), -1).cpu().double()
    worst = columns[:, columns.square().sum(0).argmax()].nan_to_num()
    return chance_of_noise(x.cpu().double().numpy(), worst.numpy()) < _FALSE_STRUCTURE


def try_starts(trainer: Trainer, grids: Sequence[int], tables: list[TableObjective]) -> None:
    """Trains new weights for a few steps, until some are good or leave only noise."""
    for start in range(min(_MOST_STARTS, _WEIGHTS_IN_ALL_STARTS // _count_weights(trainer))):
        if start > 0:
            for layer in list_trained_splines(trainer.model):
                layer.reset_parameters()
        trainer.train_on_grids(grids, _STEPS_OF_A_START)
        if trainer.best_cost < _GOOD_START or not has_structure(tables):
            return


def refine_while_it_helps(trainer: Trainer, steps: int, tables: list[TableObjective]) -> None:
    """Doubles the grids, within the weights that Levenberg-Marquardt can take."""
    splines = list_trained_splines(trainer.model)
    if not splines or any(layer._is_computed("spline_weight") for layer in splines):
        return
    grid = max(layer.grid_size for layer in splines)
    edges = sum(math.prod(layer.edge_shape) for layer in splines)
    others = _count_weights(trainer) - edges * grid
    rows = len(tables[0].data.x)
    idle_grids = 0
    while not trainer.is_done():
        grid *= 2
        if others + edges * grid > MOST_WEIGHTS or grid * _ROWS_PER_INTERVAL > rows:
            return
        if trainer.best_cost > _POOR_FIT:
            if idle_grids >= _MOST_IDLE_GRIDS or not has_structure(tables):
                return
        elif idle_grids:
            return
        before = trainer.best_cost
        trainer.refine(grid)
        trainer.train(steps)
        idle_grids = 0 if _LEAST_GAIN_OF_A_GRID * trainer.best_cost < before else idle_grids + 1


def smooth_while_it_helps(trainer: Trainer, method: LevenbergMarquardt, steps: int) -> None:
    """Where noise is all that is left, stiffer curves may follow less of it."""
    if trainer.best_cost < _GOOD_START or not list_trained_splines(trainer.model):
        return
    for _ in range(_SMOOTHING_ROUNDS):
        before = trainer.best_cost
        method.smoothing *= _SMOOTHING_FACTOR
        trainer.train(min(steps, _STEPS_OF_A_START))
        if not trainer.best_cost < before:
            return


def warn_if_poor(tables: list[TableObjective]) -> None:
    """The last of the tables has the validation rows, if there are any."""
    judged = tables[-1]
    judged.model.eval()
    if judged.loss is functional.mse_loss:
        with torch.no_grad():
            share = float(judged.residuals()[0].square().mean(0).max())
        is_underfitted = share > _POOR_FIT and has_structure(tables)
    elif judged.loss is functional.cross_entropy:
        shares = torch.bincount(tables[0].data.y.cpu()).double() / len(tables[0].data.y)
        share = judged.score().loss / (float(torch.special.entr(shares).sum()) or math.inf)
        is_underfitted = False
    else:
        return
    if not share < _USELESS_FIT:
        message = (
            "the fit is poor: it is no better than a constant. On a noisy table try a smaller "
            "network or kanops.estimators, and on a quick ripple finer grids, as grids=(5, 20, 40)"
        )
    elif is_underfitted:
        message = (
            f"the fit is poor: its RMS error is {math.sqrt(share):.0%} of y's spread, and its "
            "residuals still follow x. Try more hidden nodes or another layer, more steps, finer "
            "grids such as grids=(5, 20, 40), or less sparsity"
        )
    else:
        return
    warnings.warn(message, stacklevel=3)
