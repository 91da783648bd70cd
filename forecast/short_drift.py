"""Changes in a series that is too short for sliding windows.

So few rows cannot fix a spline, so the rule here is linear in the last values. The statistic is the
best gain from one cut, and series that are simulated from the uncut rule say how large it gets by
chance. Each side of a change is then searched again.
"""

import math
from itertools import pairwise

import numpy as np

_LEAST_SEGMENT = 10
_LEAST_SHARE = 0.1  # No cut lies nearer to an end, where a few rows would decide.
_SIMULATIONS_PER_ALARM = 20  # So many simulated series should exceed the threshold.
_MOST_SIMULATIONS = 20_000
_SIMULATED_AT_ONCE = 4000  # series times columns
_LEAST_NOISE = 1e-4  # Without this share of the variance, any rounding would be a change.
_RIDGE = 1e-9
_LARGEST_PERSISTENCE = 1.0


def count_least_rows(lags: int) -> int:
    """A segment has two rows for each number of its rule, after the first lags."""
    return max(_LEAST_SEGMENT, lags + 2 * (lags + 1))


def _build_rows(values: np.ndarray, lags: int) -> np.ndarray:
    """(..., time, series) -> (..., series, time, a one, the lags and the value), 0 at gaps."""
    windows = np.lib.stride_tricks.sliding_window_view(np.swapaxes(values, -1, -2), lags + 1, -1)
    rows = np.concatenate([np.ones_like(windows[..., :1]), windows], -1)
    return np.where(np.isfinite(rows).all(-1, keepdims=True), rows, 0)


def _squared_error(products: np.ndarray) -> np.ndarray:
    """Takes the sums of products of a regression's columns, of which the last is the target."""
    for _ in range(products.shape[-1] - 1):  # This is Gaussian elimination.
        pivot = products[..., :1, :1] + _RIDGE
        products = products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:] / pivot
    return products[..., 0, 0]


def _score_cuts(values: np.ndarray, lags: int, cuts: np.ndarray) -> np.ndarray:
    """Returns (..., 2, cuts): the gain in likelihood from another level, and from another rule."""
    rows = _build_rows(values, lags)
    sums = np.cumsum(rows[..., :, None] * rows[..., None, :], -3)
    whole, before = sums[..., -1:, :, :], sums[..., cuts - lags - 1, :, :]
    count = whole[..., 0, 0]
    floor = _LEAST_NOISE * count + _RIDGE
    two_rules = _squared_error(before) + _squared_error(whole - before)

    # The column for another level is one before the cut, so its products are the first row's.
    two_levels = np.zeros((*before.shape[:-2], lags + 3, lags + 3))
    two_levels[..., 1:, 1:] = whole
    two_levels[..., 0, 1:] = two_levels[..., 1:, 0] = before[..., 0, :]
    two_levels[..., 0, 0] = before[..., 0, 0]
    gains = [
        (count * np.log((_squared_error(whole) + floor) / (np.abs(error) + floor))).sum(-2)
        for error in (_squared_error(two_levels), two_rules)
    ]
    return np.stack(gains, -2)


def _simulate(values: np.ndarray, lags: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Returns series that follow the uncut rule, with its own residuals and the same gaps."""
    length, series = values.shape
    rules, residuals = np.zeros((series, lags + 1)), np.zeros((length - lags, series))
    for n, rows in enumerate(_build_rows(values, lags)):
        rules[n] = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
        residuals[:, n] = rows[:, -1] - rows[:, :-1] @ rules[n]
    # Least squares underrates persistence by about this (Kendall), which would give false alarms.
    persistence = rules[:, 1:].sum(1)
    corrected = np.minimum(
        persistence + (1 + 3 * np.abs(persistence)) / length, _LARGEST_PERSISTENCE
    )
    rules[:, -1] += corrected - persistence

    made = np.empty((count, length, series))
    made[:, :lags] = np.nan_to_num(values[:lags])
    shocks = residuals[random.integers(len(residuals), size=(count, length))]
    for t in range(lags, length):
        made[:, t] = rules[:, 0] + (made[:, t - lags : t] * rules[:, 1:].T).sum(1) + shocks[:, t]
    return np.where(np.isnan(values), np.nan, made)


def _find_cut(values: np.ndarray, lags: int, cuts: np.ndarray, false_alarms: float) -> int | None:
    """Returns the best of these cuts, if chance is unlikely to give one as good."""
    spread = np.nan_to_num(np.nanstd(values, 0))
    values = (values - np.nan_to_num(np.nanmean(values, 0))) / np.where(spread > 0, spread, 1)
    gains = _score_cuts(values, lags, cuts)
    random = np.random.default_rng(0)
    count = min(math.ceil(_SIMULATIONS_PER_ALARM / false_alarms), _MOST_SIMULATIONS)
    block = max(1, min(count, _SIMULATED_AT_ONCE // (values.shape[1] * lags**2)))
    as_good = np.zeros(2)
    for _ in range(math.ceil(count / block)):
        by_chance = _score_cuts(_simulate(values, lags, block, random), lags, cuts)
        as_good += (by_chance.max(-1) >= gains.max(-1)).sum(0)
        if 2 * as_good.min() > false_alarms * count:  # Each of the two tests gets half.
            return None
    return int(cuts[gains[as_good.argmin()].argmax()])


def find_changes(values: np.ndarray, lags: int, false_alarms: float) -> list[int]:
    """Takes (time, series) values, and returns the first row of each new segment."""
    margin = max(count_least_rows(lags), int(_LEAST_SHARE * len(values)))
    cuts = np.arange(margin, len(values) - margin + 1)
    cut = _find_cut(values, lags, cuts, false_alarms) if len(cuts) else None
    if cut is None:
        return []
    before, after = (find_changes(part, lags, false_alarms) for part in np.split(values, [cut]))
    return [*before, cut, *(cut + row for row in after)]


def label_segments(
    values: np.ndarray, edges: list[int], lags: int, false_alarms: float
) -> list[int]:
    """Gives a segment the label of an earlier one with its rule, but never its neighbour's."""
    segments = [values[first:end] for first, end in pairwise(edges)]
    gap = np.full_like(values[:1], np.nan)
    labels: list[int] = []
    for n, segment in enumerate(segments):
        label = max(labels, default=-1) + 1
        for earlier, own in zip(segments[: max(n - 1, 0)], labels, strict=False):
            joined, cut = np.concatenate([earlier, gap, segment]), np.array([len(earlier)])
            if own != labels[-1] and _find_cut(joined, lags, cut, false_alarms) is None:
                label = own
                break
        labels.append(label)
    return labels
