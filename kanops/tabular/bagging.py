"""Trains an ensemble on what a linear model leaves, and keeps what held-out rows bear out."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kanops.tabular.ensemble import Ensemble
from kanops.training.objective import Score
from kanops.training.optimizers import LBFGS, list_trained
from kanops.training.penalties import l1_entropy_penalty
from kanops.training.trainer import History

_BATCH = 256
_LEAST_UPDATES = 12  # in a step, which is also at least an epoch
_RATE = 0.04
_PATIENCE = 2
_LEAST_GAIN = 0.003
_PENALTY_ROWS = 256

# These weigh the first layer's penalties against the sum of the rows' losses.
_SMOOTHING = 0.3  # on its curves' bends
_LASSO = 6.0  # on the size of all that leaves one input, so that idle inputs drop out
_LASSO_FLOOR = 1e-8  # It keeps the slope of a root finite at zero.

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_STANDARD_ERRORS = 0.5  # The members must beat the linear model by so many.


@dataclass(frozen=True)
class BaggedObjective:
    """Each member's loss on the rows, by its own weights, after the linear model's outputs."""

    model: Ensemble
    x: Tensor
    y: Tensor  # (rows, targets), or (rows,) labels
    offsets: Tensor  # (rows, members, outputs)
    weights: Tensor  # (rows, members)
    unit: float = 1.0  # The members' outputs are multiplied by it.
    sparsity: float = 0.0
    penalty_weight: float = 0.0

    def is_least_squares(self) -> bool:
        return False

    def residuals(self) -> list[Tensor]:
        raise NotImplementedError("the members' losses are not one sum of squares")

    def losses(self, outputs: Tensor) -> Tensor:
        """(rows, members, outputs) -> (rows, members)"""
        total = self.offsets + self.unit * outputs
        if self.y.is_floating_point():
            return ((total - self.y.unsqueeze(1)) / self.unit).square().mean(-1)
        labels = self.y.view(-1, 1, 1).expand(-1, total.shape[1], 1)
        return total.logsumexp(-1) - total.gather(2, labels).squeeze(2)

    def average(self, losses: Tensor) -> float:
        return float((losses * self.weights).sum() / self.weights.sum())

    def cost(self) -> Tensor:
        cost = (self.losses(self.model(self.x)) * self.weights).mean()
        if self.sparsity:
            penalty = l1_entropy_penalty(self.model, self.x[:_PENALTY_ROWS])
            cost = cost + self.sparsity * penalty / self.model.members
        return cost + self.penalty_weight * _penalize_first_layer(self.model)

    @torch.no_grad()
    def score(self) -> Score:
        loss = self.average(self.losses(self.model(self.x)))
        return Score(loss, loss)

    def batches(self, rows: int) -> Iterator["BaggedObjective"]:
        if len(self.x) <= rows:
            yield self
            return
        for batch in torch.randperm(len(self.x)).tensor_split(math.ceil(len(self.x) / rows)):
            tensors = {
                name: getattr(self, name)[batch] for name in ("x", "y", "offsets", "weights")
            }
            yield replace(self, **tensors)


def _penalize_first_layer(model: Ensemble) -> Tensor:
    """Returns the mean over the members."""
    curves, lines = model.first.scaled_spline_weight, model.first.base_weight
    by_input = (curves.square().sum(-1) + lines.square()).unflatten(0, (model.members, -1)).sum(1)
    sizes = (by_input + _LASSO_FLOOR).sqrt()
    return (_SMOOTHING * curves.diff(2).square().sum() + _LASSO * sizes.sum()) / model.members


class _AnnealedAdam:
    def __init__(self, model: Ensemble) -> None:
        self.optimizer = torch.optim.Adam(list_trained(model), _RATE, betas=(0.9, 0.99), fused=True)

    def step(self, objective: BaggedObjective) -> None:
        updates = 0
        while updates < _LEAST_UPDATES:
            for batch in objective.batches(_BATCH):
                self.optimizer.zero_grad()
                batch.cost().backward()
                self.optimizer.step()
                updates += 1

    def slow_down(self) -> None:
        self.optimizer.param_groups[0]["lr"] /= 2


def train_members(
    train: BaggedObjective, held_out: BaggedObjective | None, optimizer: str, steps: int
) -> tuple[History, float]:
    """Leaves the members at their best step. Returns the share of them to keep."""
    model = train.model
    train = replace(train, penalty_weight=1 / len(train.x))
    judge = held_out or train
    adam, lbfgs = _AnnealedAdam(model), LBFGS(starts_gently=True)
    lbfgs.restart(train)
    history = History()
    best = math.inf
    steps_without_gain = 0
    for step in range(steps + 1):
        if step > 0:
            (lbfgs if optimizer == "lbfgs" else adam).step(train)
        with torch.no_grad():
            losses = train.losses(model(train.x))
        history.train.append(train.average(losses))
        loss = judge.average(losses)
        if held_out is not None:
            history.validation.append(loss)
        steps_without_gain = 0 if loss < (1 - _LEAST_GAIN) * best else steps_without_gain + 1
        if loss < best:
            best, history.best_step, state = loss, step, copy.deepcopy(model.state_dict())
        if steps_without_gain >= _PATIENCE:
            break
        if steps_without_gain:
            adam.slow_down()
    model.load_state_dict(state)
    return history, _choose_share(judge)


@torch.no_grad()
def _choose_share(held_out: BaggedObjective) -> float:
    outputs = held_out.model(held_out.x)
    losses = [held_out.losses(share * outputs) for share in _SHARES]
    best = min(range(len(_SHARES)), key=lambda n: held_out.average(losses[n]))
    gains = (held_out.weights * (losses[0] - losses[best])).sum(1)
    doubt = _STANDARD_ERRORS * gains.std(correction=0) * math.sqrt(len(gains))
    return _SHARES[best] if gains.sum() > doubt else 0.0
