"""Split-conformal prediction intervals, for each step ahead.

An error is divided by the spread of the values before it, so that intervals widen in restless
times. Its quantiles over the backtest, at the conformal rank, give the half-widths.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Windows

LEVELS = (0, *range(10, 80, 10), 75, 80, 85, 90, 92.5, 95, 97.5, 99, 99.5)
SPREAD_ROWS = 96  # So many recent values measure how restless a series is. Saved models rely on it.
_ENOUGH_ERRORS = 100  # With so many at a step ahead, it has quantiles of its own.
_LEAST_SPREAD = 1e-6  # It keeps a constant series from dividing by zero.


def check_levels(levels: float | Iterable[float] | None) -> list[float]:
    """Returns them as a sorted list."""
    if levels is None:
        return []
    given = np.ravel(list(levels) if isinstance(levels, Iterable) else levels).tolist()
    if not all(1 <= level <= LEVELS[-1] for level in given):
        raise ValueError(f"levels are percentages from 1 to {LEVELS[-1]}, such as 80; got {given}")
    return sorted(set(given))


def _recent_spread(windows: Windows) -> Tensor:
    recent = replace(windows, lookback=SPREAD_ROWS, horizon=1, scored=None)
    return torch.cat([batch.x.std(1, keepdim=True) for batch in recent.batches()])


def _quantiles(scores: np.ndarray) -> np.ndarray:
    """Takes rank ceil((n + 1) level) along the first axis, or the largest if there are too few."""
    count = np.sum(~np.isnan(scores), axis=0)
    ranks = np.ceil(np.multiply.outer(np.array(LEVELS) / 100, count + 1)).astype(int)
    places = np.clip(np.minimum(ranks, count) - 1, 0, None)
    return np.take_along_axis(np.sort(scores, axis=0), places, 0)


def _pooled_quantiles(scores: np.ndarray) -> np.ndarray:
    """Gives few (windows, steps) errors one distribution, which grows as a power of the step."""
    steps = np.arange(1.0, scores.shape[1] + 1)
    counts = np.sum(~np.isnan(scores), axis=0)
    seen = counts > 0
    power = 0.0
    if seen.sum() > 1:
        means = np.nansum(scores, 0)[seen] / counts[seen]
        power = np.polyfit(np.log(steps[seen]), np.log(means + 1e-9), 1, w=counts[seen] ** 0.5)[0]
    growth = steps ** np.clip(power, 0, 1)
    return np.outer(_quantiles((scores / growth).ravel()), growth)


@dataclass(frozen=True)
class Calibration:
    quantiles: Tensor  # (levels, horizon, channels)
    usual_spread: Tensor  # (channels,): added to a window's own, so that a calm one is not certain

    @classmethod
    def none(cls, horizon: int, channels: int) -> "Calibration":
        return cls(torch.zeros(len(LEVELS), horizon, channels), torch.zeros(channels))

    def half_widths(self, windows: Windows, level: float) -> Tensor:
        """Returns (windows, horizon, channels), on the scale of the windows."""
        place = float(np.interp(level, LEVELS, range(len(LEVELS))))
        lower = min(int(place), len(LEVELS) - 2)
        quantile = torch.lerp(self.quantiles[lower], self.quantiles[lower + 1], place - lower)
        return quantile * (_recent_spread(windows) + self.usual_spread)


def calibrate(windows: Windows, errors: Tensor) -> Calibration:
    """`errors` is (windows, horizon, channels), and NaN where nothing was observed."""
    spread = _recent_spread(windows)
    usual = spread.mean((0, 1)) + _LEAST_SPREAD
    scores = (errors.abs() / (spread + usual)).numpy()
    table = _quantiles(scores)
    by_channel = scores.transpose(2, 0, 1)
    for channel, own in enumerate(by_channel):
        counts = np.sum(~np.isnan(own), axis=0)
        if not counts.any():  # A channel that the backtest never saw borrows from all.
            table[..., channel] = _pooled_quantiles(np.concatenate(list(by_channel)))
        elif counts.min() < _ENOUGH_ERRORS:
            table[..., channel] = _pooled_quantiles(own)
    table[0] = 0
    return Calibration(torch.from_numpy(table), usual)
