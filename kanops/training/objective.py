"""What `fit` minimises."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kanops.training.data import Dataset
from kanops.training.penalties import l1_entropy_penalty

Loss = Callable[[Tensor, Tensor], Tensor]

_PENALTY_ROWS = 256  # The penalty holds a value for each of these rows on every edge.
_ROOT_FLOOR = 1e-20  # It keeps the root's slope finite at an exact fit.


@dataclass(frozen=True)
class Objective:
    """The loss in units of a constant guess's, with the sparsity penalty or under a root."""

    model: nn.Module
    loss: Loss
    unit: float
    sparsity: float
    takes_root: bool

    def cost(self, loss: Tensor, x: Tensor) -> Tensor:
        relative = loss / self.unit
        if self.sparsity:  # The root's kink would stall a penalty.
            penalty = l1_entropy_penalty(self.model, x[:_PENALTY_ROWS])
            return relative + self.sparsity * penalty.to(relative.device)
        if self.takes_root:
            return (relative + _ROOT_FLOOR).sqrt()
        return relative

    def backward(self, data: Dataset) -> Tensor:
        """Leaves the cost's gradient in the model, and returns the cost."""
        self.model.zero_grad()
        cost = self.cost(self.loss(self.model(data.x), data.y), data.x)
        cost.backward()
        return cost.detach()

    @torch.no_grad()
    def evaluate(self, data: Dataset) -> float:
        """Returns the plain loss, in eval mode."""
        return float(self.loss(self.model.eval()(data.x), data.y))
