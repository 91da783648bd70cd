"""`fit`: the usual way to train a KAN on a table of numbers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.arguments import check_choice, check_integer
from kanops.interpret import tracing
from kanops.nn.network import KAN
from kanops.seeding import devices_of, forked_generators
from kanops.training import schedule
from kanops.training.choice import NAMES, choose_optimizer
from kanops.training.data import Dataset, hold_out, to_dataset
from kanops.training.marquardt import LevenbergMarquardt
from kanops.training.objective import Loss, TableObjective
from kanops.training.optimizers import list_trained
from kanops.training.scaling import find_scaling, measure_columns, should_scale
from kanops.training.trainer import History, Trainer, list_trained_splines

# Pickles of earlier releases name History in this module.
__all__ = ["History", "fit"]

_LOSSES: dict[str, Loss] = {"mse": functional.mse_loss, "cross_entropy": functional.cross_entropy}

# No more digits can be won below so many roundings of the outputs.
_ROUNDINGS = 10
_LEAST_ERROR = 1e-9


def check_settings(model: nn.Module, rate: float, grids: Sequence[int], **counts: int) -> None:
    if not rate > 0:
        raise ValueError(f"rate must be above 0; got {rate}")
    for name, count in counts.items():
        check_integer(name, count)
    for grid in grids:
        check_integer("a grid", grid)
    if not list_trained(model):
        raise ValueError("the model has no parameter to train, as after kanops.freeze")


def show_progress(is_wanted: bool) -> Any:
    from tqdm import tqdm

    # With disable=None, tqdm shows the bar only on a terminal.
    return tqdm(unit=" steps", disable=None if is_wanted else True, leave=False)


def _build_objective(
    model: nn.Module, train: Dataset, loss: Loss, sparsity: float, scale: bool | None
) -> TableObjective:
    """Also sets the model's scalings, if it is to have them."""
    has_labels = loss is functional.cross_entropy and not train.y.is_floating_point()
    is_squared = loss is functional.mse_loss
    unit = measure_columns(train.y)[1] if is_squared else train.x.new_ones(())
    objective = TableObjective(model, train, loss, unit, sparsity)
    if should_scale(model, train.x, train.y if is_squared else None, scale):
        assert isinstance(model, KAN)
        model._set_scaling("input_scaling", find_scaling(train.x))
        model._set_scaling("output_scaling", None)
        unscaled = objective.score().loss
        if not has_labels:
            model._set_scaling("output_scaling", find_scaling(train.y))
        # A caller's loss may take logits or logarithms, which are not in the units of y.
        if not is_squared and not objective.score().loss <= unscaled:
            model._set_scaling("output_scaling", None)
    if is_squared or has_labels or sparsity:
        return objective
    size: Tensor = unit * abs(objective.score().loss)
    return replace(objective, unit=size) if 0 < size < torch.inf else objective


def fit(
    model: nn.Module,
    x: Any,
    y: Any,
    *,
    steps: int = 20,
    optimizer: str = "auto",
    rate: float = 1e-2,
    batch: int = 256,
    loss: str | Loss = "mse",
    sparsity: float = 0.0,
    grids: Sequence[int] = (),
    update_grids: bool = True,
    validation: float | tuple[Any, Any] = 0.2,
    patience: int = 8,
    scale: bool | None = None,
    seed: int = 0,
    progress: bool = True,
) -> History:
    """Trains `model` in place, and leaves it at its best step on the validation rows.

    A small model with a squared error is trained by Levenberg-Marquardt. Its spline grids are then
    doubled while that helps, which makes new parameters, and a new `KAN` gets other starts if its
    first is stuck. Each output's error counts in units of its own spread. A poor fit is warned of.

    Args:
        model: Any module. Grids and sparsity concern the kanops layers in it.
        x: (rows, inputs), as a tensor, an array or a data frame.
        y: (rows,) or (rows, outputs); for "cross_entropy", (rows,) integer labels.
        steps: For each grid. A step is 3 iterations of Levenberg-Marquardt, 20 of LBFGS, or an
            epoch of Adam.
        optimizer: "lm" (Levenberg-Marquardt), "lbfgs" or "adam". "auto" is "lm" for "mse" with no
            sparsity and up to 1,200 weights, and otherwise "lbfgs".
        rate: Adam's learning rate.
        batch: Adam's rows at a time.
        loss: "mse", "cross_entropy", or a function of the outputs and y.
        sparsity: The weight of `interpret.l1_entropy_penalty`, such as 1e-3. It then counts in
            the choice of the best step too.
        grids: Grid sizes to train at in turn, such as (3, 10, 20). No others are then tried.
        update_grids: Whether the knots follow the data, early in each grid's steps. Those of a
            frozen layer never move, and with False no grid is doubled either.
        validation: The share of the rows to hold out, or (x, y). With 0 the training loss decides.
        patience: A grid's training ends after so many steps with no gain.
        scale: Whether a `KAN` standardises an x or y that is far from unit size, and from then on
            takes and gives the data's own units. By default it does only if nothing has been
            trained or loaded into it, since that changes its function.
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
    check_settings(model, rate, grids, steps=steps, batch=batch, patience=patience)
    if not (callable(loss) or loss in _LOSSES):
        raise ValueError(f"loss is mse, cross_entropy or a function; got {loss!r}")
    if not sparsity >= 0:
        raise ValueError(f"sparsity must be 0 or more; got {sparsity}")
    check_choice("optimizer", optimizer, NAMES)
    has_labels = loss == "cross_entropy"
    was_training = model.training
    with forked_generators(devices_of(model), seed), torch.enable_grad():
        train = to_dataset(model, x, y, has_labels)
        held_out: Dataset | None
        if isinstance(validation, tuple):
            held_out = to_dataset(model, *validation, has_labels)
        else:
            train, held_out = hold_out(train, validation)
        is_new = _is_new_deep_network(model)
        function = loss if callable(loss) else _LOSSES[loss]
        objective = _build_objective(model, train, function, sparsity, scale)
        judge = None if held_out is None else objective.on(held_out)
        tables = [objective] if judge is None else [objective, judge]
        method = choose_optimizer(optimizer, objective, rate, batch, smooths=True)
        move_knots = None
        if update_grids and list_trained_splines(model):
            move_knots = partial(tracing.update_grids, model, train.x)

        with show_progress(progress) as bar:
            trainer = Trainer(objective, judge, method, move_knots, patience, bar.update)
            if isinstance(method, LevenbergMarquardt):
                trainer.enough = max(_ROUNDINGS * torch.finfo(train.y.dtype).eps, _LEAST_ERROR) ** 2
                if is_new:
                    schedule.try_starts(trainer, grids[:1], tables)
            trainer.train_on_grids(grids, steps)
            if isinstance(method, LevenbergMarquardt) and judge is not None:
                if update_grids and not len(grids):
                    schedule.refine_while_it_helps(trainer, steps, tables)
                schedule.smooth_while_it_helps(trainer, method, steps)
        schedule.warn_if_poor(tables)
    model.train(was_training).zero_grad()
    return trainer.history


def _is_new_deep_network(model: nn.Module) -> bool:
    """Whether its start is only a draw, which may be a bad one."""
    is_whole = all(parameter.requires_grad for parameter in model.parameters())
    return isinstance(model, KAN) and len(model.layers) > 1 and is_whole and model._is_as_made()
