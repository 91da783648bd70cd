"""The first-order optimisers, and the interface of all."""

from typing import Protocol

import torch
from torch import Tensor, nn

from kanops.training.objective import Objective

_LBFGS_ITERATIONS = 20
_FIRST_GENTLE_ITERATIONS = 3
_EVALUATIONS_PER_ITERATION = 1.5
_OVERFLOW_COST = 1e10
_ROOT_FLOOR = 1e-20  # It keeps the root's slope finite at an exact fit.


class Optimizer(Protocol):
    # Whether what it has learnt of the curvature is useless once the knots have moved.
    restarts_with_grid: bool
    # A step that lowers the cost by a smaller share does not renew the patience.
    least_gain: float

    def restart(self, objective: Objective) -> None:
        """Forgets its state, and takes the model's parameters as they are now."""

    def step(self, objective: Objective) -> None:
        """Makes one of `fit`'s steps."""


def list_trained(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


class LBFGS:
    """A step is 20 iterations on all the rows.

    If it `starts_gently` the first steps are shorter, since one whole step can overfit a table.
    """

    restarts_with_grid = True
    least_gain = 0.0

    def __init__(self, starts_gently: bool = False) -> None:
        self._iterations = _FIRST_GENTLE_ITERATIONS if starts_gently else _LBFGS_ITERATIONS

    def restart(self, objective: Objective) -> None:
        self._optimizer = torch.optim.LBFGS(
            list_trained(objective.model),
            lr=1,
            # torch's own tolerances would stop a fit that could gain many more digits.
            tolerance_grad=1e-14,
            tolerance_change=1e-18,
            history_size=12,  # On a small network, each pair kept costs as much as a layer.
            line_search_fn="strong_wolfe",
        )

    def step(self, objective: Objective) -> None:
        def find_gradient() -> Tensor:
            objective.model.zero_grad()
            cost = objective.cost()
            if objective.is_least_squares():  # It stalls on the tiny curvatures of a good fit.
                cost = (cost + _ROOT_FLOOR).sqrt()
            if not cost.isfinite():  # With no slope there, the line search only backs off.
                return torch.full_like(cost, _OVERFLOW_COST).detach()
            cost.backward()
            return cost.detach()

        evaluations = int(_EVALUATIONS_PER_ITERATION * self._iterations)
        self._optimizer.param_groups[0].update(max_iter=self._iterations, max_eval=evaluations)
        self._optimizer.step(find_gradient)
        self._iterations = min(2 * self._iterations, _LBFGS_ITERATIONS)


class Adam:
    """A step is one epoch, in random batches of nearly equal size."""

    restarts_with_grid = False
    least_gain = 0.0

    def __init__(self, rate: float, batch: int) -> None:
        self.rate = rate
        self.batch = batch

    def restart(self, objective: Objective) -> None:
        self._optimizer = torch.optim.Adam(list_trained(objective.model), lr=self.rate)

    def step(self, objective: Objective) -> None:
        for batch in objective.batches(self.batch):
            objective.model.zero_grad()
            batch.cost().backward()
            self._optimizer.step()
