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
SPREAD_ROWS = 96
_ENOUGH = 100  # errors at a step, for it to have quantiles of its own


def checked_levels(levels: float | Iterable[float] | None) -> list[float]:
    given = (
        []
        if levels is None
        else np.ravel(list(levels) if isinstance(levels, Iterable) else levels).tolist()
    )
    if not all(1 <= level <= LEVELS[-1] for level in given):
        raise ValueError(f"levels are percentages from 1 to {LEVELS[-1]}, such as 80; got {given}")
    return sorted(set(given))


def _spread(windows: Windows) -> Tensor:
    recent = replace(windows, lookback=SPREAD_ROWS, horizon=1, scored=None)
    return torch.cat([batch.x.std(1, keepdim=True) for batch in recent.batches()])


def _quantiles(scores: np.ndarray) -> np.ndarray:
    """At rank ceil((n + 1) level) along the first axis, or the largest if there are too few."""
    count = np.sum(~np.isnan(scores), axis=0)
    ranks = np.ceil(np.multiply.outer(np.array(LEVELS) / 100, count + 1)).astype(int)
    return np.take_along_axis(
        np.sort(scores, axis=0), np.clip(np.minimum(ranks, count) - 1, 0, None), 0
    )


def _pooled(scores: np.ndarray) -> np.ndarray:
    """For few (windows, steps) errors: one distribution, growing as a power of the step."""
    steps, seen = np.arange(1.0, scores.shape[1] + 1), ~np.isnan(scores)
    counts, power = seen.sum(0), 0.0
    if (counts > 0).sum() > 1:
        means = np.nansum(scores, 0)[counts > 0] / counts[counts > 0]
        power = np.polyfit(
            np.log(steps[counts > 0]), np.log(means + 1e-9), 1, w=counts[counts > 0] ** 0.5
        )[0]
    growth = steps ** np.clip(power, 0, 1)
    return np.outer(_quantiles((scores / growth).ravel()), growth)


@dataclass(frozen=True)
class Calibration:
    quantiles: Tensor  # (levels, horizon, channels)
    usual_spread: Tensor  # (channels,): added to a window's own, so that a calm one is not certain

    @classmethod
    def none(cls, horizon: int, channels: int) -> "Calibration":
        return cls(torch.zeros(len(LEVELS), horizon, channels), torch.zeros(channels))

    @classmethod
    def of(cls, windows: Windows, errors: Tensor) -> "Calibration":
        """`errors` is (windows, horizon, channels), and NaN where nothing was observed."""
        spread = _spread(windows)
        usual = spread.mean((0, 1)) + 1e-6
        scores = (errors.abs() / (spread + usual)).numpy()
        table = _quantiles(scores)
        for channel, own in enumerate(scores.transpose(2, 0, 1)):
            counts = np.sum(~np.isnan(own), axis=0)
            if counts.min() < _ENOUGH:  # a channel never seen in the backtest borrows from all
                table[..., channel] = _pooled(
                    own if counts.any() else np.concatenate(list(scores.transpose(2, 0, 1)))
                )
        table[0] = 0
        return cls(torch.from_numpy(table), usual)

    def half_widths(self, windows: Windows, level: float) -> Tensor:
        """(windows, horizon, channels), on the scale of the windows."""
        place = float(np.interp(level, LEVELS, range(len(LEVELS))))
        lower = min(int(place), len(LEVELS) - 2)
        quantile = torch.lerp(self.quantiles[lower], self.quantiles[lower + 1], place - lower)
        return quantile * (_spread(windows) + self.usual_spread)
