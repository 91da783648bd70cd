"""How a measurement's error depends on its value: not at all, in proportion, or in between.

Each row's error is taken to be in proportion to sqrt(value^2 + floor^2). An infinite floor is
absolute error, and a floor of zero is relative error.
"""

import math

import numpy as np

from kanops.symbolic.expression import Array

# The floors that are tried, over the median size of y. Near a zero of y there always is one.
_FLOORS = (0.0, 1e-6, 1e-4, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0)
_LEAST_FLOOR_WITH_ZEROS = 1e-2

# Absolute error, and then relative error, are kept unless another floor is so much likelier.
_LOG_LIKELIHOOD_MARGIN = 3.0
_MOST_SCALE_RATIO = 2


def spread_of(y: Array) -> float:
    """Returns y's standard deviation, also where its squares would overflow. It is never 0."""
    largest = float(np.abs(y).max()) or 1.0
    return largest * (float((y / largest).std()) or 1.0)


def list_floors(y: Array) -> list[float]:
    """Returns the finite floors that suit y, from the lowest."""
    usual = float(np.median(np.abs(y))) or spread_of(y)
    has_one_sign = (y > 0).all() or (y < 0).all()
    return [usual * f for f in _FLOORS if has_one_sign or f >= _LEAST_FLOOR_WITH_ZEROS]


def error_scales(values: Array, floor: float, spread: float) -> Array:
    """Returns what each row's residual is divided by."""
    return np.full(len(values), spread) if math.isinf(floor) else np.hypot(values, floor)


def log_likelihood(residuals: Array, scales: Array) -> float:
    """It is that of normal errors in proportion to the scales, up to a constant."""
    error = float(np.mean((residuals / scales) ** 2))
    value = -len(scales) / 2 * math.log(error + 1e-300) - float(np.log(scales).sum())
    return value if math.isfinite(value) else -math.inf


def choose_floor(y: Array, predicted: Array) -> float:
    """Returns the floor that explains a formula's residuals best."""
    floors = [math.inf, *list_floors(y)]
    spread = spread_of(y)
    # A formula that is far too large somewhere must not pass as having a large error there.
    sizes = np.minimum(np.abs(predicted), _MOST_SCALE_RATIO * np.abs(y))
    scores = [log_likelihood(predicted - y, error_scales(sizes, f, spread)) for f in floors]
    enough = max(scores) - _LOG_LIKELIHOOD_MARGIN
    if scores[0] >= enough:
        return floors[0]
    return floors[1] if scores[1] >= enough else floors[int(np.argmax(scores))]


def fit_scales(y: Array, predicted: Array) -> tuple[Array, str]:
    """Returns the scale of each row's error, and the name of that kind of noise.

    Scales that came from y would favour the rows that happened to fall low. So they come from the
    formula, unless that is far off.
    """
    predicted = np.where(np.isfinite(predicted), predicted, y)
    floor = choose_floor(y, predicted)
    of_y, of_formula = (error_scales(values, floor, spread_of(y)) for values in (y, predicted))
    scales = np.clip(of_formula, of_y / _MOST_SCALE_RATIO, of_y * _MOST_SCALE_RATIO)
    if math.isinf(floor):
        return scales, "absolute"
    return scales, "relative" if floor <= list_floors(y)[0] else "mixed"
