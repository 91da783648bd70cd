"""Sums over periods that the rows cover only in part, such as the current month."""

from dataclasses import replace

import numpy as np
import pandas as pd

from kanops.forecast.reading.timeline import Timeline

# The stretch with no rows at a period's edge is too long if it is beyond Tukey's fence of those in
# the other periods, by this share of a period. One missing day of a month is more than that.
_FENCE_WIDTH = 1.5
_MARGIN = 0.02
_LEAST_PERIODS = 5  # The quartiles of fewer would be those of the two ends.
_SHORT_COUNT_SHARE = 0.75  # A week with one holiday has more of its readings than this.


def _place_in_period(time: pd.Series, steps: np.ndarray, grid: Timeline) -> pd.DataFrame:
    """Returns the shares of its period that lie before and after each row."""
    periods = replace(grid, day=1, clock=0)
    now, start, end = (
        pd.DatetimeIndex(times).tz_localize(None)
        for times in (time, periods.stamps(steps), periods.stamps(steps + 1))
    )
    if grid.unit != "nanosecond" and np.is_busday(now.to_numpy("datetime64[D]")).all():
        # Weekends are then no part of any period.
        start = pd.DatetimeIndex(np.busday_offset(start.to_numpy("datetime64[D]"), 0, "forward"))
        last_day = np.busday_offset(end.to_numpy("datetime64[D]") - 1, 0, "backward")
        end = pd.DatetimeIndex(last_day + 1)
    length = end - start
    return pd.DataFrame({"before": (now - start) / length, "after": (end - now) / length})


def _is_too_long(stretches: pd.Series) -> pd.Series:
    low, high = stretches.quantile([0.25, 0.75])
    return stretches > high + _FENCE_WIDTH * (high - low) + _MARGIN


def _find_partial_rows(rows: pd.DataFrame) -> pd.Index:
    periods = rows.groupby(["series", "step"])
    edges = periods[["before", "after"]].min()
    if len(edges) < _LEAST_PERIODS or periods.size().median() <= 1:
        return rows.index[:0]
    series = edges.index.get_level_values("series")
    starts_late = ~series.duplicated(keep="first") & _is_too_long(edges["before"])
    ends_early = ~series.duplicated(keep="last") & _is_too_long(edges["after"])
    is_partial = (starts_late | ends_early).to_numpy()
    return rows.index[is_partial[periods.ngroup()]]


def find_partial_cells(
    numbers: pd.DataFrame, time: pd.Series, series: np.ndarray, steps: np.ndarray, grid: Timeline
) -> np.ndarray:
    """Marks the numbers that lie in a first or last period which their series does not fill."""
    rows = _place_in_period(time, steps, grid).assign(series=series, step=steps)
    is_partial = np.zeros(numbers.shape, bool)
    for column, is_seen in enumerate(numbers.notna().to_numpy().T):
        is_partial[_find_partial_rows(rows[is_seen]), column] = True
    return is_partial


def count_short_sums(numbers: pd.DataFrame, series: np.ndarray, steps: np.ndarray) -> int:
    """Returns how many sums of regular readings lack many of them."""
    counts = numbers.groupby([series, steps]).count()
    counts = counts.where(counts > 0)
    return int((counts < _SHORT_COUNT_SHARE * counts.median()).sum().sum())
