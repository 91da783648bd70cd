"""Intervals from the smoothing methods' own errors, for series too short to calibrate on."""

from dataclasses import dataclass, field, replace

import numpy as np

from kanops.forecast.pipeline.smoothing import (
    LEAST_VALUES,
    Smoother,
    combine_forecasts,
)

_RECENT_VALUES = 200  # Older errors say little about the next ones.
_UNKNOWN_SCALE = 0.2  # With no errors to go by, they are taken to be this share of the values.
_LEAST_RELATIVE_VALUE = 0.1  # Errors are relative if no value is under this share of the mean.
_STANDARD_DEVIATIONS_PER_MAE = 1.25  # This is sqrt(pi / 2), as for a normal distribution.

# Errors grow a little faster than a random walk's. That prior counts as so many values.
_USUAL_POWER = 0.6
_PRIOR_VALUES = 20

# These were chosen on M3. The second widens the intervals where few values have fixed the trend.
_WIDTH_FACTOR = 0.85
_FITTED_NUMBERS = 3.0
_MOST_FREEDOM = 8  # However many errors were seen, the tails stay as heavy as this.
_LARGEST_LOG_WIDTH = 5  # A factor of 150 says as much as any larger one.


@dataclass(frozen=True)
class Spread:
    """Student's t, whose scale grows as a power of the step; or the demands that were seen."""

    scale: float
    power: float = 0.5
    count: int = 3
    relative: bool = False  # to the forecast, on a log scale
    demands: list[float] = field(default_factory=list)

    def ends(self, centre: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import stdtrit

        upper = 0.5 + level / 200
        if self.demands:
            low, high = np.quantile(self.demands, [1 - upper, upper])
            return np.minimum(low, centre), np.maximum(high, centre)
        steps = np.arange(1.0, centre.shape[-1] + 1)
        quantile = stdtrit(min(self.count - 1, _MOST_FREEDOM), upper)
        widening = _WIDTH_FACTOR * np.sqrt(1 + _FITTED_NUMBERS * steps / self.count)
        half = quantile * widening * self.scale * steps**self.power
        if not self.relative:
            return centre - half, centre + half
        half = np.minimum(half, _LARGEST_LOG_WIDTH)
        return centre + np.abs(centre) * np.expm1(-half), centre + np.abs(centre) * np.expm1(half)


def guess_spread(size: float) -> Spread:
    """Returns a spread for values of this size that have shown no errors yet."""
    return Spread(_UNKNOWN_SCALE * (abs(size) or 1))


def fit_demand_spread(values: np.ndarray) -> Spread:
    """Intermittent demand takes the quantiles of its recent values."""
    return Spread(0.0, demands=sorted(values[~np.isnan(values)][-_RECENT_VALUES:].tolist()))


def fit_spread(
    smoothers: list[Smoother], weights: list[float], values: np.ndarray, first: int, horizon: int
) -> Spread:
    """Measures the smoothers' rolling forecasts over the recent past."""
    first += max(0, len(values) - _RECENT_VALUES)
    values = values[-_RECENT_VALUES:]
    seen = values[~np.isnan(values)]
    if len(seen) < LEAST_VALUES or np.ptp(seen) == 0:
        return guess_spread(float(np.abs(seen).max(initial=0)))

    steps = min(horizon, max(1, len(seen) // 3))  # Further steps would have too few errors.
    origins = np.arange(np.flatnonzero(~np.isnan(values))[0] + 1, len(values))
    restarted = [replace(smoother, step=first - 1) for smoother in smoothers]
    forecast = combine_forecasts(restarted, weights, values, first, origins, steps)
    actual = np.append(values, np.full(steps, np.nan))[origins[:, None] + np.arange(steps)]
    relative = bool(min(seen.min(), forecast.min()) > _LEAST_RELATIVE_VALUE * seen.mean() > 0)
    errors = np.log(actual / forecast) if relative else actual - forecast

    counts = np.isfinite(errors).sum(0)
    ahead = np.flatnonzero(counts) + 1.0
    mae = np.nansum(np.abs(errors), 0)[counts > 0] / counts[counts > 0] + 1e-300
    power = Spread.power
    if len(ahead) > 1:
        trust = len(seen) / (len(seen) + _PRIOR_VALUES)
        slope = np.polyfit(np.log(ahead), np.log(mae), 1)[0]
        power = float(np.clip(trust * slope + (1 - trust) * _USUAL_POWER, 0, 1))
    scale = _STANDARD_DEVIATIONS_PER_MAE * float(np.mean(mae / ahead**power))
    return Spread(scale, power, len(seen), relative)
