"""Fitting the smoothing methods of `model="auto"`.

They are fitted again at every fold of the backtest. So each searches a small grid of rates through
a linear filter, which takes about a millisecond.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from kanops.forecast.pipeline.seasonality import (
    LEAST_CYCLES,
    Memory,
    continue_backwards,
    fit_season,
)
from kanops.forecast.pipeline.smoothing import LEAST_VALUES, Smoother, choose_steps_ahead

# In the order of `fit_smoothers`. A short series has seldom shown its mean, and seasonal naive and
# the last value must earn all their weight.
PRIOR_WEIGHTS = (0.5, 1, 1, 1, 0, 0)
LONGEST_PERIOD = 2100  # This covers a week of 5-minute steps.

# The rates are fitted to so many recent values, and the season to at most so many cycles.
_FITTED_VALUES = 1500
_FITTED_CYCLES = 40
# A season scales with the level if no value is under this share of the mean.
_MULTIPLICATIVE_FLOOR = 0.05
_LEAST_DAMPED_VALUES = 8  # The damped model has five numbers to fit, and its noise.
_MOST_DAMPED_VALUES = 500  # It follows the recent trend, so older values do not help it.
_NOT_QUITE_ZERO = 1e-100  # It keeps a fading impulse out of the denormal numbers, which are slow.

# These were chosen on the development set of benchmarks/everyday_series.py, and on M3.
_LONG_MEMORY = Memory(longest=0.9, inner=0.85)
_SHORT_MEMORY = Memory(longest=0.75, inner=0.6)
_LEVEL_RATES = (0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
_DAMPED_LEVEL_RATES = (0.05, 0.15, 0.3, 0.5, 0.75, 1.0)
_TREND_RATES = (0.01, 0.1, 0.3)
_DAMPINGS = (0.85, 0.98)
_MEAN_RATES = (0.002, 0.01, 0.05)
_ANOMALY_RATES = (0.1, 0.4, 1.0)
_ANOMALY_SHARES = np.array([0.5, 0.75, 1.0])
_ANOMALY_DECAYS = np.array([0.3, 0.5, 0.7, 0.8, 0.87, 0.92, 0.95, 0.97, 0.985, 1.0])
_SCORED_STEPS = 5  # The decay is chosen by the errors at so many steps ahead, up to the horizon.


def _smooth_level(values: np.ndarray, rate: float) -> np.ndarray:
    """Returns simple smoothing's one-step errors, from the start that makes them least."""
    errors = lfilter([1, -1], [1, rate - 1], values - values[0])
    impulse = np.full(len(values), _NOT_QUITE_ZERO)
    impulse[0] = 1
    start_effect = lfilter([1], [1, rate - 1], impulse)
    return errors - start_effect * (start_effect @ errors) / (start_effect @ start_effect)


def _fit_with_slope(values: np.ndarray, start: Smoother, name: str, share: float) -> Smoother:
    """This is simple smoothing along a share of the straight line's slope."""
    steps = np.arange(len(values)) - (len(values) - 1) / 2
    slope = share * float(steps @ values / (steps @ steps))
    errors = {rate: _smooth_level(values - slope * steps, rate) for rate in _LEVEL_RATES}
    rate = min(errors, key=lambda rate: errors[rate] @ errors[rate])
    level = values[-1] - (1 - rate) * errors[rate][-1]
    return replace(start, name=name, level=level, level_rate=rate, trend=slope)


def _fit_damped(values: np.ndarray, start: Smoother) -> Smoother:
    """Its errors follow an ARIMA(1, 1, 2) recursion, on which the first states act as impulses."""
    if len(values) < _LEAST_DAMPED_VALUES:
        return _fit_with_slope(values, start, "damped trend", share=0.5)
    values = values[-_MOST_DAMPED_VALUES:]
    inputs = np.full((3, len(values)), _NOT_QUITE_ZERO)
    inputs[1, 0] = inputs[2, 1] = 1
    candidates = []
    for damping in _DAMPINGS:
        inputs[0] = lfilter([1, -1 - damping, damping], [1], values - values[0])
        for rate, trend_rate in product(_DAMPED_LEVEL_RATES, _TREND_RATES):
            feedback = [1, rate + damping * rate * trend_rate - 1 - damping, (1 - rate) * damping]
            filtered = lfilter([1], feedback, inputs)
            errors, effects = filtered[0], filtered[1:]
            errors = errors - np.linalg.solve(effects @ effects.T, effects @ errors) @ effects
            candidates.append((errors @ errors, rate, trend_rate, damping, errors[-2:].tolist()))
    _, rate, trend_rate, damping, errors = min(candidates)
    previous, level = values[-2:] - (1 - rate) * np.array(errors)
    return replace(
        start,
        name="damped trend",
        level=level,
        level_rate=rate,
        trend=level - previous - rate * (1 - trend_rate) * errors[-1],
        trend_rate=trend_rate,
        damping=damping,
    )


def _fit_reverting(values: np.ndarray, start: Smoother, horizon: int) -> Smoother:
    """The level is a slow mean, and the anomaly from it fades."""
    furthest = max(1, min(horizon, len(values) // 3))
    steps = choose_steps_ahead(furthest, _SCORED_STEPS)
    kept = _ANOMALY_SHARES[:, None, None] * _ANOMALY_DECAYS[:, None] ** steps
    candidates = []
    for mean_rate in _MEAN_RATES:
        sums, counts = lfilter([1], [1, mean_rate - 1], [values, np.ones(len(values))])
        means = sums / counts
        later = [values[step:] - means[:-step] for step in steps]
        for rate in _ANOMALY_RATES:
            anomalies = lfilter([rate], [1, rate - 1], values - means)
            pairs = [(y, anomalies[: len(y)]) for y in later]
            # These sums give the squared error for every share and decay at once.
            yy, xy, xx = np.array([[y @ y, x @ y, x @ x] for y, x in pairs]).T
            losses = np.log(np.maximum(yy - 2 * kept * xy + kept**2 * xx, 1e-30)).mean(-1)
            best = np.unravel_index(losses.argmin(), losses.shape)
            numbers = {
                "level": means[-1],
                "level_rate": mean_rate,
                "anomaly": anomalies[-1],
                "anomaly_rate": rate,
                "anomaly_share": _ANOMALY_SHARES[best[0]],
                "anomaly_decay": _ANOMALY_DECAYS[best[1]],
            }
            candidates.append((losses[best], numbers))
    _, numbers = min(candidates, key=lambda candidate: candidate[0])
    return replace(start, name="return to the mean", **numbers)


def _index_by_step(last_cycle: np.ndarray, step: int) -> list[float]:
    """Turns one period of values that ends at `step`, so that step modulo the period indexes it."""
    return np.roll(last_cycle, (step + 1) % len(last_cycle)).tolist()


def _take_off_season(
    values: np.ndarray, periods: list[int], memory: Memory, start: Smoother
) -> tuple[np.ndarray, Smoother]:
    """Returns the recent values without the season, and `start` with it."""
    periods = [period for period in periods if LEAST_CYCLES * period <= len(values)]
    multiplies = bool(periods) and bool(values.min() > _MULTIPLICATIVE_FLOOR * values.mean() > 0)
    recent = values[-_FITTED_VALUES:]
    if multiplies:
        season = np.exp(fit_season(np.log(values), periods, memory))
        adjusted = recent / continue_backwards(season, len(recent))
    else:
        season = fit_season(values, periods, memory)
        adjusted = recent - continue_backwards(season, len(recent))
    return adjusted, replace(
        start,
        season=_index_by_step(season, start.step),
        season_rate=1 - memory.longest if periods else 0.0,
        multiplies=multiplies,
    )


def _repeat_last_cycle(values: np.ndarray, periods: list[int], start: Smoother) -> Smoother:
    period = periods[0] if periods and periods[0] <= len(values) else 1
    season = _index_by_step(values[-period:], start.step)
    return replace(
        start, name="seasonal naive", level=0.0, level_rate=0.0, season=season, season_rate=1.0
    )


def _fill_recent_values(values: np.ndarray, periods: list[int]) -> np.ndarray:
    """Returns the values to fit to. A gap gets the last cycle's value, or else a straight line."""
    seen = np.flatnonzero(~np.isnan(values))
    count = max(_FITTED_VALUES, _FITTED_CYCLES * max(periods, default=1))
    recent = values[seen[0] : seen[-1] + 1][-count:]
    if not np.isnan(recent).any():
        return recent
    phases = np.arange(len(recent)) % min(periods, default=1)
    filled = pd.Series(recent).groupby(phases).ffill()
    return filled.interpolate(limit_direction="both").to_numpy()


def fit_smoothers(
    values: np.ndarray, first: int, periods: list[int], horizon: int
) -> list[Smoother]:
    """Returns the same six methods for any series, with the last value last. It needs one value."""
    seen = np.flatnonzero(~np.isnan(values))
    last = float(values[seen[-1]])
    last_value = Smoother("the last value", first + int(seen[-1]), last, last, level_rate=1.0)
    recent = _fill_recent_values(values, periods)
    if len(seen) < LEAST_VALUES or np.ptp(recent) == 0:
        return [last_value] * len(PRIOR_WEIGHTS)
    unit = float(np.abs(recent).max())  # Squares of huge or tiny values would not be finite.
    steady = _take_off_season(recent / unit, periods, _LONG_MEMORY, last_value)
    changing = _take_off_season(recent / unit, periods, _SHORT_MEMORY, last_value)
    fitted = [
        _fit_reverting(*steady, horizon),
        _fit_damped(*steady),
        _fit_with_slope(*changing, "Theta", share=0.5),
        _fit_with_slope(*changing, "drift", share=1.0),
    ]
    scaled = [smoother.scale(unit) for smoother in fitted]
    return [*scaled, _repeat_last_cycle(recent, periods, last_value), last_value]
