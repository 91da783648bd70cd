"""`fit`: the usual way to train a KAN on a table of numbers."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.interpret import tracing
from kanops.interpret.attribution import l1_entropy_penalty
from kanops.nn.base import whole_number
from kanops.nn.network import KAN
from kanops.nn.spline import KANLinear
from kanops.surgery import undisturbed

Loss = Callable[[Tensor, Tensor], Tensor]
Rows = tuple[Tensor, Tensor]
_PENALTY_ROWS = 256


@dataclass
class History:
    """The loss before training and after each step, without the sparsity penalty."""

    train: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    best_step: int = 0


def _as_tensor(name: str, values: Any, like: Tensor, labels: bool = False) -> Tensor:
    if not isinstance(values, Tensor):
        values = torch.tensor(
            values.to_numpy() if hasattr(values, "to_numpy") else values,
            dtype=None if labels else like.dtype,
        )
    values = values.detach().to(like.device, None if labels else like.dtype)
    if not values.dim() or not len(values) or not values.isfinite().all():
        raise ValueError(f"{name} must hold at least one row, and no NaN or infinity")
    return values


def _rows(model: nn.Module, x: Any, y: Any, labels: bool) -> Rows:
    like = next(model.parameters())
    x, y = _as_tensor("x", x, like), _as_tensor("y", y, like, labels)
    x = x.unsqueeze(1) if x.dim() == 1 else x
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows but y has {len(y)}")
    with torch.no_grad(), undisturbed(model):
        shape = (len(x), *model(x[:1]).shape[1:])
    if labels:
        if y.is_floating_point() or y.dim() != 1 or y.min() < 0 or y.max() >= shape[1]:
            raise ValueError(f"cross_entropy takes y as integer labels from 0 to {shape[1] - 1}")
        return x, y.long()
    if y.shape != shape and (*y.shape, 1) != shape:  # broadcasting would train on nonsense
        raise ValueError(f"y must have the output's shape, {shape}; got {tuple(y.shape)}")
    return x, y.view(shape)


def _split(rows: Rows, share: float) -> tuple[Rows, Rows | None]:
    if not 0 <= share < 1:
        raise ValueError(f"validation must be a share from 0 to below 1, or (x, y); got {share}")
    held, order = int(share * len(rows[0])), torch.randperm(len(rows[0]))
    if not held:
        return rows, None
    return (rows[0][order[held:]], rows[1][order[held:]]), (
        rows[0][order[:held]],
        rows[1][order[:held]],
    )


def _scaling(values: Tensor) -> Tensor | None:
    """Each column's mean and spread, if any column is far from unit size."""
    spread, mean = torch.std_mean(values, 0, correction=0)
    usual = (mean.abs() < 2) & ((spread == 0) | ((spread > 0.1) & (spread < 4)))
    return None if usual.all() else torch.stack([mean, torch.where(spread > 0, spread, 1)])


def _standardise(model: nn.Module, x: Tensor, y: Tensor | None) -> None:
    if isinstance(model, KAN):
        model.input_scaling, model.output_scaling = _scaling(x), None if y is None else _scaling(y)
    elif _scaling(x) is not None and x.dim() == 2:
        warnings.warn(
            "x is far from unit size, which trains badly; standardise it, or use a kanops.KAN, "
            "which fit standardises",
            stacklevel=3,
        )


@dataclass
class _Trainer:
    model: nn.Module
    rows: Rows
    loss: Loss
    unit: float  # the loss of a constant guess
    sparsity: float
    rate: float | None  # None is LBFGS
    batch: int

    def optimizer(self) -> torch.optim.Optimizer:
        trained = [p for p in self.model.parameters() if p.requires_grad]
        if self.rate is not None:
            return torch.optim.Adam(trained, self.rate)
        return torch.optim.LBFGS(trained, 1, 20, 30, 1e-14, 1e-18, 12, "strong_wolfe")

    def cost(self, loss: Tensor, x: Tensor) -> Tensor:
        total = loss / self.unit
        if self.sparsity:
            return total + self.sparsity * l1_entropy_penalty(self.model, x[:_PENALTY_ROWS])
        # LBFGS stalls on the tiny curvatures of a good fit. The root's kink would stall a penalty.
        rooted = self.loss is functional.mse_loss and self.rate is None
        return (total + 1e-20).sqrt() if rooted else total

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        self.model.zero_grad()
        total = self.cost(self.loss(self.model(x), y), x)
        total.backward()
        return total.detach()

    def step(self, optimizer: Any) -> None:
        self.model.train()
        x, y = self.rows
        if self.rate is None:
            optimizer.step(lambda: self.gradient(x, y))
            return
        for batch in torch.randperm(len(x)).tensor_split(math.ceil(len(x) / self.batch)):
            self.gradient(x[batch], y[batch])
            optimizer.step()

    def stage(self, grid: int | None, steps: int, update_grids: bool) -> Iterator[None]:
        splines = [m for m in self.model.modules() if isinstance(m, KANLinear)]
        for layer in splines:
            if grid not in (None, layer.grid_size):
                layer.refine(grid or 0)
        for step in range(steps):
            moves = update_grids and splines and step < steps / 2 and step & (step - 1) == 0
            if moves:
                tracing.update_grids(self.model, self.rows[0])
            if not step or (moves and self.rate is None):
                optimizer = self.optimizer()
            self.step(optimizer)
            yield

    @torch.no_grad()
    def score(self, rows: Rows) -> float:
        return float(self.loss(self.model.eval()(rows[0]), rows[1]))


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
    """
    from tqdm import tqdm

    losses: dict[Any, Any] = {"mse": functional.mse_loss, "cross_entropy": functional.cross_entropy}
    if optimizer not in ("lbfgs", "adam") or not (callable(loss) or loss in losses):
        raise ValueError(
            f"optimizer is lbfgs or adam, and loss is mse, cross_entropy or a function; "
            f"got {optimizer!r} and {loss!r}"
        )
    if not (sparsity >= 0 and rate > 0):
        raise ValueError(f"sparsity must be 0 or more and rate above 0; got {sparsity} and {rate}")
    for name, value in (
        ("steps", steps),
        ("batch", batch),
        ("patience", patience),
        *(("a grid", g) for g in grids),
    ):
        whole_number(name, value)
    if not any(p.requires_grad for p in model.parameters()):
        raise ValueError("the model has no parameter to train")
    labels, history, was_training = loss == "cross_entropy", History(), model.training
    with (
        torch.random.fork_rng({p.device for p in model.parameters() if p.is_cuda}),
        torch.enable_grad(),
    ):
        torch.manual_seed(seed)
        rows = _rows(model, x, y, labels)
        rows, held = (
            (rows, _rows(model, *validation, labels))
            if isinstance(validation, tuple)
            else _split(rows, validation)
        )
        unit = float(rows[1].var(0, correction=0).mean()) or 1.0 if loss == "mse" else 1.0
        trainer = _Trainer(
            model,
            rows,
            losses.get(loss, loss),
            unit,
            sparsity,
            rate if optimizer == "adam" else None,
            batch,
        )
        guess = math.log(len(rows[1].unique())) if labels else unit
        if (
            not callable(loss) and not trainer.score(rows) < 0.8 * guess
        ):  # it has learnt nothing yet
            _standardise(model, rows[0], None if labels else rows[1])

        def record() -> float:
            history.train.append(trainer.score(rows))
            history.validation += [trainer.score(held)] if held else []
            latest = torch.tensor((history.validation or history.train)[-1], dtype=torch.float64)
            with torch.no_grad():
                return float(trainer.cost(latest, rows[0]))

        least, best = record(), copy.deepcopy(model.state_dict())
        with tqdm(
            total=steps * max(1, len(grids)), disable=None if progress else True, leave=False
        ) as bar:
            for grid in [*grids] or (None,):
                began = len(history.train)
                for _ in trainer.stage(grid, steps, update_grids):
                    if (cost := record()) < least or math.isnan(least):
                        least, best, history.best_step = (
                            cost,
                            copy.deepcopy(model.state_dict()),
                            len(history.train) - 1,
                        )
                    bar.update()
                    if (
                        not math.isfinite(cost)
                        or len(history.train) - max(history.best_step + 1, began) >= patience
                    ):
                        break
                with warnings.catch_warnings():  # our own optimiser is done with
                    warnings.filterwarnings("ignore", "the checkpoint changed")
                    model.load_state_dict(best)
    model.train(was_training).zero_grad()
    return history
