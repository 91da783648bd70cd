"""The search behind `discover`: try the initial guesses, and then mutate the best expressions."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator

import numpy as np

from kanops.symbolic import initial_guesses, noise
from kanops.symbolic.constant_fitting import (
    EXACT_ERROR,
    Objective,
    ScoredExpression,
    fit_constants,
    snap_constants,
)
from kanops.symbolic.expression import Array, Sum, monomial
from kanops.symbolic.imitation import find_imitation, take_exponential_limit
from kanops.symbolic.mutations import Mutator

_ROWS = 200  # The search looks at so many. Its finalists are fitted to all.
# An error e times smaller is worth this much complexity, or less where a few rows could give it.
_ERROR_WEIGHT = 12.0
_ROWS_PER_WEIGHT = 5
_LEAST_ERROR_WEIGHT = 1.5
_ROWS_PER_DECIMAL = 2  # With fewer, a formula would only pass through the points.
_LEAST_ROWS_FOR_NETWORKS = 30
_MUTATIONS_BETWEEN_NOISES = 100
_SIZE_CLASSES_PER_E = 4  # Expressions compete with those of a complexity within e^(1/4).
_MOST_NUMBERS = 26  # A longer expression is no longer a formula that anyone reads.

# A fit gets so many evaluations. A polynomial is already near its best, and a network is far.
_MUTANT_EVALUATIONS = 30
_POLYNOMIAL_EVALUATIONS = 8
_NETWORK_EVALUATIONS = 60

_MUTATIONS_BEFORE_NETWORKS = 250  # Networks take seconds, and easy problems are solved by then.
_FRONT_CHANCE = 0.75  # The other mutations start from the power law again.

# A mutation must halve its parent's error, and come within a factor of 50 of the best.
_REQUIRED_SHARE = 0.5
_WORST_PARENT = 100
# Now and then, a mutation of one of the best need only match the best. That finds shorter forms.
_LENIENT_EVERY = 8
_NEARLY_BEST = 1.1
_MATCHES_BEST = 1.03

_LEAST_GAIN = 1  # A smaller gain in score does not renew the patience.
_PATIENCE = 1200
_PATIENCE_WITH_AN_IMITATION = 5000
# An exact fit ends the search, after a few more trials if it is long enough to have a shorter form.
_SOLVED_ERROR = 1e6 * EXACT_ERROR
_SHORT_COMPLEXITY = 12
_PATIENCE_WHEN_SOLVED = 10


class Search:
    """With no `error_bars`, it weighs the rows by the noise that its best expression suggests."""

    def __init__(
        self, x: Array, y: Array, error_bars: Array | None, seed: int, seconds: float
    ) -> None:
        self.deadline = time.perf_counter() + seconds
        self.mean = float(y.mean())
        weight = min(_ERROR_WEIGHT, max(len(y) / _ROWS_PER_WEIGHT, _LEAST_ERROR_WEIGHT))
        self.most_decimals = len(y) // _ROWS_PER_DECIMAL
        self.has_error_bars = error_bars is not None
        scales = None if error_bars is None else error_bars[:_ROWS]
        self.objective = Objective(x[:_ROWS], y[:_ROWS], weight, scales=scales)
        self.noise_floor = math.inf
        self.mutator = Mutator(self.objective, np.random.default_rng(seed))
        has_enough_rows = len(y) >= _LEAST_ROWS_FOR_NETWORKS
        self.networks = initial_guesses.guess_from_networks(x, y, seed) if has_enough_rows else ()
        self.spline_error = math.inf  # the least of the networks', once they have been trained

        self.best = ScoredExpression(math.inf, math.inf, Sum([]))
        self.best_by_size: dict[int, ScoredExpression] = {}
        self.earlier_trees: list[Sum] = []
        self.trials = 0
        self.trials_at_last_gain = 0

    def run(self) -> list[Sum]:
        """Returns the Pareto front of error and complexity."""
        for _ in self._run_trials():
            if self._is_finished():
                break
        return [found.tree for found in self._pareto_front()]

    def _is_finished(self) -> bool:
        patience = _PATIENCE
        if self.best.error < _SOLVED_ERROR:
            is_short = self.best.tree.complexity() <= _SHORT_COMPLEXITY
            patience = 0 if is_short else _PATIENCE_WHEN_SOLVED
        if find_imitation(self.best.tree) is not None:
            patience = _PATIENCE_WITH_AN_IMITATION
        waited = self.trials - self.trials_at_last_gain
        return waited > patience or time.perf_counter() > self.deadline

    def _run_trials(self) -> Iterator[None]:
        """Yields after each trial, and never ends."""
        self._keep(snap_constants(monomial([], gain=self.mean), self.objective))
        yield from self._try_guesses()
        if not self.has_error_bars:
            yield from self._try_relative_error()
        power_law = initial_guesses.guess_power_law(self.objective)
        self._try(power_law, _MUTANT_EVALUATIONS)
        for number in itertools.count():
            if number % _MUTATIONS_BETWEEN_NOISES == 0 and not self.has_error_bars:
                predicted = self.best.tree.values(self.objective.x)
                self._set_noise(noise.choose_floor(self.objective.y, predicted))
            if number == _MUTATIONS_BEFORE_NETWORKS:
                for tree, error in self.networks:
                    self.spline_error = min(self.spline_error, error)
                    self._try(tree, _NETWORK_EVALUATIONS)
                    yield
            parent = self._choose_parent(power_law)
            to_beat = _REQUIRED_SHARE * min(parent.error, _WORST_PARENT * self.best.error)
            if number % _LENIENT_EVERY == 0 and parent.error < _NEARLY_BEST * self.best.error:
                to_beat += _MATCHES_BEST * self.best.error
            self._try(self.mutator.mutate(parent.tree), _MUTANT_EVALUATIONS, to_beat)
            yield

    def _try_guesses(self) -> Iterator[None]:
        for with_exponential in (False, True):
            tree = initial_guesses.guess_power_law(self.objective, with_exponential)
            self._try(tree, _MUTANT_EVALUATIONS)
            yield
        for tree in initial_guesses.guess_polynomials(self.objective):
            self._try(tree, _POLYNOMIAL_EVALUATIONS)
            yield

    def _try_relative_error(self) -> Iterator[None]:
        """A fit by absolute error sees only the largest values, so its residuals cannot tell."""
        before = self._score_with_noise()
        self._set_noise(noise.list_floors(self.objective.y)[0])
        yield from self._try_guesses()
        if before <= self._score_with_noise():
            self._set_noise(math.inf)

    def _score_with_noise(self) -> float:
        """Returns the best score, in a form that can be compared between weightings of the rows."""
        objective = self.objective
        return self.best.score + 2 * objective.weight * float(np.log(objective.scales).mean())

    def _set_noise(self, floor: float) -> None:
        """Weighs the rows anew. What was best under each weighting so far competes again."""
        if floor == self.noise_floor:
            return
        self.noise_floor = floor
        y = self.objective.y
        self.objective.scales = noise.error_scales(y, floor, noise.spread_of(y))
        self.earlier_trees += [found.tree for found in self._pareto_front()]
        self.best = ScoredExpression(math.inf, math.inf, Sum([]))
        self.best_by_size = {}
        for tree in self.earlier_trees:
            with contextlib.suppress(ArithmeticError, ValueError):
                self._keep(fit_constants(tree.copy(), self.objective, _POLYNOMIAL_EVALUATIONS))

    def _choose_parent(self, power_law: Sum) -> ScoredExpression:
        if not self.mutator.happens(_FRONT_CHANCE):
            return self.objective.score(power_law)
        most_complexity = self.best.tree.complexity()
        parents = [
            found
            for found in self._pareto_front()
            if len(found.tree.all_numbers()) < _MOST_NUMBERS
            and found.tree.complexity() <= most_complexity
        ]
        return self.mutator.pick(parents)

    def _try(self, tree: Sum, evaluations: int, to_beat: float = math.inf) -> None:
        """Snapping takes most of the time, so it is kept for fits with an error under `to_beat`."""
        self.trials += 1
        # Snapping may yet remove half of its numbers.
        if len(tree.all_numbers()) > 2 * _MOST_NUMBERS or self.objective.error(tree) == math.inf:
            return
        with contextlib.suppress(ArithmeticError, ValueError):  # A wild expression is simply lost.
            if fit_constants(tree, self.objective, evaluations).error < to_beat:
                found = snap_constants(tree, self.objective)
                self._keep(found)
                if (limit := take_exponential_limit(found.tree)) is not None:
                    self._try(limit, evaluations)

    def _keep(self, found: ScoredExpression) -> None:
        if sum(number.exact is None for number in found.tree.all_numbers()) > self.most_decimals:
            return
        size = int(_SIZE_CLASSES_PER_E * math.log(found.tree.complexity() + 1))
        rival = self.best_by_size.get(size)
        if found.error < math.inf and (rival is None or found.score < rival.score):
            self.best_by_size[size] = found
        if found.score < self.best.score - _LEAST_GAIN:
            self.trials_at_last_gain = self.trials
        if found.score < self.best.score:
            self.best = found

    def _pareto_front(self) -> list[ScoredExpression]:
        """Returns expressions from the simplest, each more exact than the one before."""
        front: list[ScoredExpression] = []
        for _, found in sorted(self.best_by_size.items()):
            if not front or found.error < front[-1].error:
                front.append(found)
        return front
