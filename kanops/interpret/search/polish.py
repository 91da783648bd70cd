"""Fits a tree's numbers to data, and then drops or snaps each one that the error allows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from kanops.interpret import constants
from kanops.interpret.search.algebra import simplify
from kanops.interpret.search.tree import Array, Inputs, Sum

EXACT = 1e-20  # a relative mean squared error that is only rounding
_EXPONENTS = (constants.ZERO, constants.ONES, constants.INTEGERS, constants.HALVES)


class Data:
    """`weight` is the complexity that one may spend to make the squared error e times smaller."""

    def __init__(self, x: Array, y: Array, weight: float, floor: float = EXACT) -> None:
        self.x, self.y, self.weight, self.floor = Inputs(x), y, weight, floor
        self.spread = float(y.std()) or float(abs(y[0])) or 1.0

    def error(self, tree: Sum) -> float:
        """The mean squared error over the variance."""
        error = float(np.mean(((tree.evaluate(self.x)[0] - self.y) / self.spread) ** 2))
        return error if math.isfinite(error) else math.inf

    def scored(self, tree: Sum) -> "Scored":
        error = self.error(tree)
        return Scored(self.weight * math.log(error + self.floor) + tree.complexity(), error, tree)

    def linearised(self, tree: Sum) -> tuple[Array, Array]:
        """The residuals, and a row of slopes for each free number."""
        values, slopes = tree.evaluate(self.x)
        jacobian = np.empty((len(slopes), len(self.y)))
        for row, (_, column) in zip(jacobian, slopes, strict=True):
            row[:] = column
        return (values - self.y) / self.spread, jacobian / self.spread


class Scored(NamedTuple):
    score: float
    error: float
    tree: Sum


def fit(tree: Sum, data: Data, evaluations: int) -> Scored:
    """Levenberg-Marquardt, in place."""
    free = [number for number, _ in tree.evaluate(data.x)[1]]
    slopes: dict[bytes, Array] = {}

    def residuals(values: Array) -> Array:
        for number, value in zip(free, values.tolist(), strict=True):
            number.value = value
        errors, jacobian = data.linearised(tree)
        usable = np.isfinite(errors @ errors + jacobian.sum())
        slopes.clear()
        slopes[values.tobytes()] = jacobian if usable else np.zeros_like(jacobian)
        return errors if usable else np.full_like(errors, 1e30)

    def jacobian(values: Array) -> Array:
        if values.tobytes() not in slopes:
            residuals(values)
        return slopes[values.tobytes()]

    if 0 < len(free) <= len(data.y):
        start = np.array([number.value for number in free], float)
        options = {"ftol": 1e-5, "xtol": 1e-14, "maxfev": evaluations, "factor": 1}
        found = leastsq(
            residuals, start, Dfun=jacobian, col_deriv=True, full_output=True, **options
        )
        for number, value in zip(free, found[0].tolist(), strict=True):
            number.value = value
    return data.scored(tree)


def _snaps(current: Scored, data: Data) -> Iterator[Sum]:
    """Copies with one more number fixed, by what the local quadratic says that will gain."""
    tree = current.tree
    free = [number for number, _ in tree.evaluate(data.x)[1]]
    jacobian = data.linearised(tree)[1]
    if not free or not np.isfinite(jacobian).all():
        return
    size = np.linalg.norm(jacobian, axis=1) + 1e-150
    unit = jacobian / size[:, None]
    covariance = np.linalg.inv(unit @ unit.T + 1e-13 * np.eye(len(free))) / size / size[:, None]
    exponents, squares = (
        {f.exponent for f in tree.every_factor()},
        len(data.y) * (current.error + data.floor),
    )
    options = []
    for n, number in enumerate(free):
        for rank, among in enumerate(_EXPONENTS if number in exponents else constants.CLASSES):
            nice = constants.nearest(number.value, among)
            gap = nice.value - number.value
            loss = data.weight * math.log1p(gap * gap / max(covariance[n, n] * squares, 1e-300))
            # The quadratic holds only nearby, so of equal moves the shorter comes first.
            near = abs(gap) if number in exponents else abs(gap) / (abs(number.value) + 1e-300)
            gain = (4.5, 3, 2.5, 2, 2, 1.5, 1)[rank] - loss - 4 * near
            options.append((gain + 3 * (rank == 0 and number not in exponents), n, nice))
    for _, n, nice in sorted(options, key=lambda option: -option[0])[:4]:
        steps = covariance[n] / covariance[n, n] * (nice.value - free[n].value)
        trials = []
        for share in (0, 1):  # the others may make up for it
            trial = tree.copy()
            numbers = [number for number, _ in trial.evaluate(data.x)[1]]
            for number, step in zip(numbers, (share * steps).tolist(), strict=True):
                number.value += step
            numbers[n].fix(nice)
            trials.append(trial)
        yield min(trials, key=data.error)


def tidy(tree: Sum, data: Data) -> Scored:
    """Until no number can be dropped or snapped with a gain."""
    current = data.scored(tree)
    if current.error == math.inf:
        return current
    simplify(tree, data.x)
    current = fit(tree, data, 20)
    while current.error < math.inf:
        for trial in _snaps(current, data):
            if data.error(trial) < math.inf:
                simplify(trial, data.x)
                if (found := fit(trial, data, 12)).score < current.score:
                    current = found
                    break
        else:
            break
    return current


def shortened(tree: Sum, data: Data) -> int:
    """Rounds the decimals to the fewest digits that cost under a hundredth of the error."""
    free = [(number, number.value) for number in tree.numbers() if number.nice is None]
    allowed = 1.01 * data.error(tree) + max(data.floor, 1e-14)
    for digits in range(2, 16):
        for number, value in free:
            number.value = float(f"{value:.{digits}g}")
        if data.error(tree) <= allowed:
            break
    return digits
