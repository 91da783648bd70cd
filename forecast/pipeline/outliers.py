"""Lone outliers, which would otherwise steer a forecast."""

import numpy as np
import pandas as pd

from kanops.forecast.pipeline.smoothing import INTERMITTENT_ZEROS

_LEAST_VALUES = 20  # Fewer do not show what is usual.
_LEAST_CYCLES = 3  # A season's median needs so many cycles to ignore a spike in one.

# A leap is so many times the change that nine in ten stay under, overall and of late.
_LEAP_FACTOR = 8
_USUAL_QUANTILE = 0.9
_RECENT_CHANGES = 50
_MOST_SPIKES_PER_VALUE = 0.01  # More leaps than this are how the series behaves.
_ROUNDING = 1e-9


def remove_spikes(values: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Replaces each spike by what its neighbours suggest. Also returns where they were.

    A spike leaps away and straight back. Two high values in a row are a change of level, and stay.
    """
    seen = np.flatnonzero(~np.isnan(values))
    if len(seen) < _LEAST_VALUES or (values[seen] == 0).mean() > INTERMITTENT_ZEROS:
        return values, seen[:0]
    adjusted = _remove_season(values[seen], seen, period)
    is_spike = _find_spikes(adjusted)
    if not is_spike.any() or is_spike.sum() > 1 + _MOST_SPIKES_PER_VALUE * len(seen):
        return values, seen[:0]
    spikes = seen[is_spike]
    expected = np.interp(spikes, seen[~is_spike], adjusted[~is_spike])
    cleaned = values.copy()
    cleaned[spikes] += expected - adjusted[is_spike]
    return cleaned, spikes


def _remove_season(values: np.ndarray, steps: np.ndarray, period: int) -> np.ndarray:
    if not 1 < period <= len(values) // _LEAST_CYCLES:
        return values
    series = pd.Series(values)
    level = series.rolling(period, center=True, min_periods=1).median()
    season = (series - level).groupby(steps % period).transform("median")
    return (series - season).to_numpy()


def _find_spikes(values: np.ndarray) -> np.ndarray:
    changes = np.diff(values)
    usual_change = max(
        np.quantile(np.abs(changes), _USUAL_QUANTILE),
        np.quantile(np.abs(changes[-_RECENT_CHANGES:]), _USUAL_QUANTILE),
    )
    # A leap within the series' usual range is no spike, however sudden it is.
    low, high = np.quantile(values, [1 - _USUAL_QUANTILE, _USUAL_QUANTILE])
    limit = max(_LEAP_FACTOR * usual_change, high - low)
    if not limit > _ROUNDING * np.abs(values).max():
        return np.zeros(len(values), bool)
    from_previous = np.append(0, changes)
    from_next = np.append(-changes, changes[-1])  # The last value is judged by its one neighbour.
    is_far = np.minimum(np.abs(from_previous), np.abs(from_next)) > limit
    is_spike = is_far & (np.sign(from_previous) == np.sign(from_next))
    if is_spike[-2]:  # Then the last change is only the way back.
        is_spike[-1] = False
    return is_spike
