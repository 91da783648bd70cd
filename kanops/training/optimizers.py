"""The optimisers of `fit`, behind one interface."""

import math
from typing import Protocol

import torch
from torch import nn

from kanops.training.data import Dataset
from kanops.training.objective import Objective


class Optimizer(Protocol):
    # Whether it does better on the root of a mean squared error.
    prefers_root: bool
    # Whether what it has learnt of the curvature is useless once the knots have moved.
    restarts_with_grid: bool

    def restart(self, parameters: list[nn.Parameter]) -> None:
        """Forgets its state, and takes these parameters."""

    def step(self, objective: Objective, data: Dataset) -> None:
        """Makes one of `fit`'s steps."""


class LBFGS:
    """A step is 20 iterations on all the rows."""

    prefers_root = True  # It stalls on the tiny curvatures of a good fit.
    restarts_with_grid = True

    def restart(self, parameters: list[nn.Parameter]) -> None:
        self._optimizer = torch.optim.LBFGS(
            parameters,
            lr=1,
            max_iter=20,
            max_eval=30,
            # torch's own tolerances would stop a fit that could gain many more digits.
            tolerance_grad=1e-14,
            tolerance_change=1e-18,
            history_size=12,  # On a small network, each pair kept costs as much as a layer.
            line_search_fn="strong_wolfe",
        )

    def step(self, objective: Objective, data: Dataset) -> None:
        self._optimizer.step(lambda: objective.backward(data))


class Adam:
    """A step is one epoch, in random batches of nearly equal size."""

    prefers_root = False
    restarts_with_grid = False

    def __init__(self, rate: float, batch: int) -> None:
        self.rate = rate
        self.batch = batch

    def restart(self, parameters: list[nn.Parameter]) -> None:
        self._optimizer = torch.optim.Adam(parameters, lr=self.rate)

    def step(self, objective: Objective, data: Dataset) -> None:
        rows = len(data.x)
        for batch in torch.randperm(rows).tensor_split(math.ceil(rows / self.batch)):
            objective.backward(data.take(batch))
            self._optimizer.step()
