"""The search: start from polynomials and spline KANs, then grow the best formulas and tidy them."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from kanops.interpret.search import polish, shapes
from kanops.interpret.search.polish import EXACT, Data, Scored
from kanops.interpret.search.tree import Array, Number, Sum, Term

_ROWS = 200  # that the search looks at. The finalists are fitted to all.
_WEIGHT = 12.0
_BEFORE_NETWORKS = 250  # trials
_PATIENCE = 1200  # trials with no gain
_MOST_NUMBERS = 26


class Search:
    """`networks` gives each spline KAN's formula and error. Easy problems never draw on it."""

    def __init__(
        self, x: Array, y: Array, networks: Iterable[tuple[Sum, float]], seed: int, seconds: float
    ) -> None:
        self.y, self.networks, self.deadline = y, networks, time.perf_counter() + seconds
        self.data = Data(x[:_ROWS], y[:_ROWS], min(_WEIGHT, len(y) / 5))
        self.random = np.random.default_rng(seed)
        self.grower = shapes.Grower(self.data, self.random)
        self.by_size: dict[int, Scored] = {}  # the best formula of about each complexity
        self.best, self.last_gain, self.trials = Scored(math.inf, math.inf, Sum([])), 0, 0
        self.spline_error = math.inf

    def offer(self, tree: Sum, evaluations: int = 30, rival: float = math.inf) -> None:
        """Tidying takes most of the time, so it is kept for fits that beat their parent."""
        self.trials += 1
        if len(tree.numbers()) > 2 * _MOST_NUMBERS or self.data.error(tree) == math.inf:
            return
        with contextlib.suppress(ArithmeticError, ValueError):  # a wild formula is simply lost
            if polish.fit(tree, self.data, evaluations).error < rival:
                self.keep(polish.tidy(tree, self.data))

    def keep(self, found: Scored) -> None:
        size = int(4 * math.log(found.tree.complexity() + 1))
        if found.error < math.inf and (
            size not in self.by_size or found.score < self.by_size[size].score
        ):
            self.by_size[size] = found
        if found.score < self.best.score:
            self.last_gain = self.trials if found.score < self.best.score - 1 else self.last_gain
            self.best = found

    def front(self) -> list[Scored]:
        """From the simplest, each more exact than the one before."""
        front: list[Scored] = []
        for _, found in sorted(self.by_size.items()):
            if not front or found.error < front[-1].error:
                front.append(found)
        return front

    def steps(self) -> Iterator[None]:
        self.keep(polish.tidy(Sum([Term(Number(float(self.y.mean())), [])]), self.data))
        self.offer(law := self.grower.power_law())
        yield
        for tree in shapes.polynomials(self.data):
            self.offer(tree, 8)
            yield
        for trial in range(1 << 30):
            if trial == _BEFORE_NETWORKS:
                for tree, error in self.networks:
                    self.spline_error = min(self.spline_error, error)
                    self.offer(tree, 60)
                    yield
            parents = [
                p
                for p in self.front()
                if len(p.tree.numbers()) < _MOST_NUMBERS
                and p.tree.complexity() <= self.best.tree.complexity()
            ]
            parent = (
                self.grower.pick(parents) if self.random.random() < 0.75 else self.data.scored(law)
            )
            # A change must halve the error. Now and then, one to the best need only match it.
            rival = 0.5 * min(parent.error, 100 * self.best.error)
            if trial % 8 == 0 and parent.error < 1.1 * self.best.error:
                rival += 1.03 * self.best.error
            self.offer(self.grower.grown(parent.tree), rival=rival)
            yield

    def run(self) -> list[Sum]:
        for _ in self.steps():
            exact = self.best.error < 1e6 * EXACT and self.trials - self.last_gain > 10 * (
                self.best.tree.complexity() > 12
            )
            if (
                exact
                or self.trials - self.last_gain > _PATIENCE
                or time.perf_counter() > self.deadline
            ):
                break
        return [found.tree for found in self.front()]
