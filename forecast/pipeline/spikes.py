"""Lone outliers, which would otherwise steer a forecast."""

import numpy as np
import pandas as pd

_LEAST_VALUES = 20
_JUMP = 8  # times the change that nine in ten stay under


def without_spikes(values: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Each spike becomes what its neighbours suggest. Also returns where they were.

    A spike leaps away and straight back. Two high values in a row are a change of level, and leaps
    in over one step of a hundred are how the series behaves: both stay.
    """
    seen = np.flatnonzero(~np.isnan(values))
    if len(seen) < _LEAST_VALUES:
        return values, seen[:0]
    own = pd.Series(values[seen])
    if 1 < period <= len(seen) // 3:
        around = own.rolling(period, center=True, min_periods=1).median()
        own -= (own - around).groupby(seen % period).transform("median")
    rest = own.to_numpy()
    changes = np.diff(rest)
    limit = _JUMP * max(np.quantile(np.abs(part), 0.9) for part in (changes, changes[-50:]))
    limit = max(limit, float(np.subtract(*np.quantile(rest, [0.9, 0.1]))))
    away, back = np.append(0, changes), np.append(-changes, changes[-1])
    leaps = (np.minimum(np.abs(away), np.abs(back)) > limit) & (np.sign(away) == np.sign(back))
    leaps[-1] &= not leaps[-2]  # that is only the way back
    if (
        not limit > 1e-9 * np.abs(rest).max()
        or leaps.sum() > 1 + len(seen) / 100
        or (values[seen] == 0).mean() > 0.4
    ):
        return values, seen[:0]
    cleaned = values.copy()
    cleaned[seen[leaps]] += np.interp(seen[leaps], seen[~leaps], rest[~leaps]) - rest[leaps]
    return cleaned, seen[leaps]
