"""Fits an expression's numbers to data, and then makes exact each one that the error allows."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import leastsq

from kanops.symbolic import constants
from kanops.symbolic.constants import Constant
from kanops.symbolic.expression import Array, Inputs, Number, Sum
from kanops.symbolic.noise import spread_of
from kanops.symbolic.simplify import simplify

EXACT_ERROR = 1e-20  # A relative mean squared error of this size is only rounding.
_OVERFLOW_RESIDUAL = 1e30  # It turns the fit back from where the expression is not finite.
_RIDGE = 1e-13  # It keeps the covariance finite where two numbers do the same work.

# So many evaluations fit a freshly simplified expression, and one in which a number was snapped.
_FIRST_EVALUATIONS = 20
_EVALUATIONS_AFTER_SNAP = 12
_SNAPS_TRIED = 4  # If none of the most promising gains, the others are not tried.

# These rank the snaps to try. Each class of constants has about the complexity that it saves.
_SAVINGS = dict(zip(constants.CLASSES, (4.5, 3, 2.5, 2, 2, 1.5, 1), strict=True))
_DROPPED_TERM_SAVING = 3  # A gain of zero takes its term's factors with it.
_DISTANCE_PENALTY = 4  # The loss is predicted by a quadratic, which holds only nearby.
_EXPONENT_CLASSES = (constants.ZERO, constants.ONES, constants.INTEGERS, constants.HALVES)
_NEAR_EXPONENT = 0.04

# Rounding the decimals may multiply the error by this much, and add this much to it.
_ROUNDING_GROWTH = 1.01
_ROUNDING_FLOOR = 1e-14
_MOST_DIGITS = 15


class ScoredExpression(NamedTuple):
    score: float  # lower is better
    error: float
    tree: Sum


class Objective:
    """Scores expressions on some data.

    `weight` is the complexity that one may spend to make the squared error e times smaller, and
    errors below `floor` count as equal. Each row's residual is divided by its entry of `scales`,
    or else by y's standard deviation.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        weight: float,
        floor: float = EXACT_ERROR,
        scales: Array | None = None,
    ) -> None:
        self.x = Inputs(x)
        self.y = y
        self.weight = weight
        self.floor = floor
        self.scales = np.full(len(y), spread_of(y)) if scales is None else scales

    def error(self, tree: Sum) -> float:
        """Returns the mean square of the scaled residuals."""
        error = float(np.mean(((tree.values(self.x) - self.y) / self.scales) ** 2))
        return error if math.isfinite(error) else math.inf

    def score(self, tree: Sum) -> ScoredExpression:
        error = self.error(tree)
        score = self.weight * math.log(error + self.floor) + tree.complexity()
        return ScoredExpression(score, error, tree)

    def linearize(self, tree: Sum) -> tuple[Array, Array]:
        """Returns the residuals, and a row of their slopes for each free number."""
        values, slopes = tree.evaluate(self.x)
        jacobian = np.empty((len(slopes), len(self.y)))
        for row, (_, slope) in zip(jacobian, slopes, strict=True):
            row[:] = slope
        return (values - self.y) / self.scales, jacobian / self.scales


def _assign(numbers: list[Number], values: Array) -> None:
    for number, value in zip(numbers, values.tolist(), strict=True):
        number.value = value


def fit_constants(tree: Sum, objective: Objective, evaluations: int) -> ScoredExpression:
    """Runs Levenberg-Marquardt on the free numbers, in place."""
    free = tree.free_numbers(objective.x)
    # One evaluation gives both the residuals and their slopes, which SciPy asks for separately.
    last_jacobian: dict[bytes, Array] = {}

    def residuals(values: Array) -> Array:
        _assign(free, values)
        errors, jacobian = objective.linearize(tree)
        if not np.isfinite(errors @ errors + jacobian.sum()):
            errors = np.full_like(errors, _OVERFLOW_RESIDUAL)
            jacobian = np.zeros_like(jacobian)
        last_jacobian.clear()
        last_jacobian[values.tobytes()] = jacobian
        return errors

    def jacobian(values: Array) -> Array:
        if values.tobytes() not in last_jacobian:
            residuals(values)
        return last_jacobian[values.tobytes()]

    if 0 < len(free) <= len(objective.y):
        solution, *_ = leastsq(
            residuals,
            np.array([number.value for number in free], float),
            Dfun=jacobian,
            col_deriv=True,
            full_output=True,  # Otherwise it warns when it runs out of evaluations.
            ftol=1e-5,  # A smaller relative gain changes no score.
            xtol=1e-14,
            maxfev=evaluations,
            factor=1,  # SciPy's first step, 100 times as long, lands where exponents overflow.
        )
        _assign(free, solution)
    return objective.score(tree)


def snap_constants(tree: Sum, objective: Objective) -> ScoredExpression:
    """Simplifies and fits the expression, until no number can be made exact with a gain."""
    current = objective.score(tree)
    if current.error == math.inf:
        return current
    simplify(tree, objective.x)
    current = fit_constants(tree, objective, _FIRST_EVALUATIONS)
    while current.error < math.inf and (better := _snap_one(current, objective)) is not None:
        current = better
    return current


def _snap_one(current: ScoredExpression, objective: Objective) -> ScoredExpression | None:
    for trial in chain(_round_exponents(current.tree), _propose_snaps(current, objective)):
        if objective.error(trial) < math.inf:
            simplify(trial, objective.x)
            found = fit_constants(trial, objective, _EVALUATIONS_AFTER_SNAP)
            if found.score < current.score:
                return found
    return None


def _round_exponents(tree: Sum) -> Iterator[Sum]:
    """Yields a copy with all nearly round exponents exact. Some hold each other off one by one."""
    trial = tree.copy()
    free = [f.exponent for f in trial.all_factors() if f.exponent and f.exponent.exact is None]
    near = [e for e in free if abs(e.value - round(2 * e.value) / 2) < _NEAR_EXPONENT]
    for exponent in near:
        rounded = Number.rational(round(2 * exponent.value) / 2)
        exponent.value, exponent.exact = rounded.value, rounded.exact
    if len(near) > 1:
        yield trial


def _propose_snaps(current: ScoredExpression, objective: Objective) -> Iterator[Sum]:
    """Yields copies with one more number exact, from the one that promises to gain the most."""
    tree = current.tree
    free = tree.free_numbers(objective.x)
    _, jacobian = objective.linearize(tree)
    if not free or not np.isfinite(jacobian).all():
        return
    size = np.linalg.norm(jacobian, axis=1) + 1e-150
    unit = jacobian / size[:, None]
    covariance = np.linalg.inv(unit @ unit.T + _RIDGE * np.eye(len(free))) / size / size[:, None]

    for n, constant in _rank_snaps(current, objective, free, covariance)[:_SNAPS_TRIED]:
        # The other numbers may make up for the move, as far as the local quadratic can tell.
        compensation = covariance[n] / covariance[n, n] * (constant.value - free[n].value)
        trials = []
        for steps in (0 * compensation, compensation):
            trial = tree.copy()
            numbers = trial.free_numbers(objective.x)
            for number, step in zip(numbers, steps.tolist(), strict=True):
                number.value += step
            numbers[n].set_exact(constant)
            trials.append(trial)
        yield min(trials, key=objective.error)


def _rank_snaps(
    current: ScoredExpression, objective: Objective, free: list[Number], covariance: Array
) -> list[tuple[int, Constant]]:
    """Returns pairs of a free number's place and a constant, by the gain in score predicted."""
    exponents = {factor.exponent for factor in current.tree.all_factors()}
    squared_error = len(objective.y) * (current.error + objective.floor)
    values = torch.tensor([number.value for number in free], dtype=torch.float64, device="cpu")
    nearest = {group: group.nearest_index(values).tolist() for group in constants.CLASSES}
    options = []
    for n, number in enumerate(free):
        is_exponent = number in exponents
        variance = max(covariance[n, n] * squared_error, 1e-300)
        for group in _EXPONENT_CLASSES if is_exponent else constants.CLASSES:
            constant = group.members[nearest[group][n]]
            gap = constant.value - number.value
            loss = objective.weight * math.log1p(gap * gap / variance)
            distance = abs(gap) if is_exponent else abs(gap) / (abs(number.value) + 1e-300)
            gain = _SAVINGS[group] - loss - _DISTANCE_PENALTY * distance
            if group is constants.ZERO and not is_exponent:
                gain += _DROPPED_TERM_SAVING
            options.append((gain, n, constant))
    options.sort(key=lambda option: -option[0])
    return [(n, constant) for _, n, constant in options]


def round_decimals(tree: Sum, objective: Objective) -> int:
    """Rounds the free numbers to the fewest digits that the error allows, and returns how many."""
    free = [(number, number.value) for number in tree.all_numbers() if number.exact is None]
    allowed = _ROUNDING_GROWTH * objective.error(tree) + max(objective.floor, _ROUNDING_FLOOR)
    for digits in range(2, _MOST_DIGITS + 1):
        for number, value in free:
            number.value = float(f"{value:.{digits}g}")
        if objective.error(tree) <= allowed:
            break
    return digits
