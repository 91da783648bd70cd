"""What the optimisers minimise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.torch_private import tree_leaves, tree_map
from kanops.training.data import Dataset
from kanops.training.penalties import l1_entropy_penalty

Loss = Callable[[Tensor, Tensor], Tensor]

_PENALTY_ROWS = 256  # The penalty holds a value for each of these rows on every edge.
_UPDATES_WITHOUT_ROWS = 20  # An epoch of an objective that cannot be cut into batches has so many.


class Score(NamedTuple):
    loss: float  # as the caller would compute it
    cost: float  # by which the best step is chosen


class Objective(Protocol):
    @property
    def model(self) -> nn.Module: ...

    def is_least_squares(self) -> bool:
        """Whether the cost is the mean square of the `residuals`, and nothing else."""

    def residuals(self) -> list[Tensor]: ...

    def cost(self) -> Tensor:
        """Returns a scalar of about unit size at the start."""

    def score(self) -> Score:
        """Evaluates the model in eval mode."""

    def batches(self, rows: int) -> Iterator["Objective"]:
        """Yields the parts of one epoch."""


@dataclass(frozen=True)
class TableObjective:
    """A loss on rows, with the sparsity penalty. A squared error counts in each output's spread."""

    model: nn.Module
    data: Dataset
    loss: Loss
    unit: Tensor  # the spreads or, for any other loss, its usual size
    sparsity: float

    def on(self, data: Dataset) -> "TableObjective":
        return replace(self, data=data)

    def is_least_squares(self) -> bool:
        return self.loss is functional.mse_loss and not self.sparsity

    def residuals(self) -> list[Tensor]:
        return [(self.model(self.data.x) - self.data.y) / self.unit]

    def _cost_of(self, outputs: Tensor) -> Tensor:
        if self.loss is functional.mse_loss:  # Dividing first keeps the squares in range.
            cost = ((outputs - self.data.y) / self.unit).square().mean()
        else:
            cost = self.loss(outputs, self.data.y) / self.unit
        if self.sparsity:
            cost = cost + self.sparsity * l1_entropy_penalty(
                self.model, self.data.x[:_PENALTY_ROWS]
            )
        return cost

    def cost(self) -> Tensor:
        return self._cost_of(self.model(self.data.x))

    @torch.no_grad()
    def score(self) -> Score:
        outputs, y = self.model.eval()(self.data.x), self.data.y
        cost = float(self._cost_of(outputs))
        if self.loss is functional.mse_loss:
            outputs, y = outputs.cpu().double(), y.cpu().double()
        return Score(float(self.loss(outputs, y)), cost)

    def batches(self, rows: int) -> Iterator["TableObjective"]:
        count = len(self.data.x)
        for batch in torch.randperm(count).tensor_split(math.ceil(count / rows)):
            yield self.on(self.data.take(batch))


@dataclass(frozen=True)
class ResidualObjective:
    """The mean square of all that a caller's function returns."""

    model: nn.Module
    function: Callable[[Any, Any], Any]
    points: Any
    unit: float = 1.0

    def is_least_squares(self) -> bool:
        return True

    def residuals(self) -> list[Tensor]:
        with torch.enable_grad():
            returned = self.function(self.model, tree_map(_to_fresh_leaf, self.points))
            parts = tree_leaves(returned)
            if not parts or not all(isinstance(p, Tensor) and p.is_floating_point() for p in parts):
                raise TypeError(
                    "residuals must return a real tensor, or a tuple, list or dict of them; "
                    f"got {type(returned).__name__}"
                )
            return [part / self.unit for part in parts]

    def cost(self) -> Tensor:
        return join_residuals(self.residuals()).square().mean()

    def score(self) -> Score:
        self.model.eval()
        cost = float(join_residuals(self.residuals()).detach().cpu().double().square().mean())
        return Score(cost * self.unit**2, cost)

    def batches(self, rows: int) -> Iterator["ResidualObjective"]:
        return iter([self] * _UPDATES_WITHOUT_ROWS)


def _to_fresh_leaf(value: Any) -> Any:
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    return value.detach().requires_grad_() if is_real else value


def join_residuals(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
