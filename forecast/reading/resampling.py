"""Placing a table's rows on its timeline: order, repeats and gaps."""

from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.frequency import find_timeline
from kanops.forecast.reading.options import MOST_STEPS_PER_ROW, MOST_VALUES, ReadOptions
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import Timeline

# A time further than this share of a step from the grid is off it, and only so many may be.
_OFF_GRID = 0.25
_MOST_OFF_GRID_SHARE = 0.02
_ON_GRID = 1e-3  # A time nearer than this has only been rounded.

# Clock changes and corrections repeat a few times. More conflicts than these need the user's word.
_HARMLESS_CONFLICTS = 2
_HARMLESS_CONFLICT_SHARE = 0.05

_REGULAR_SHARE = 0.7  # Readings are regular if this share has the usual gap and the usual repeats.
_SPARE_STEPS = 100  # Even a tiny table may span so many.


def _assign_steps(
    time: pd.Series, grid: Timeline, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    steps, distance = grid.steps(time)
    if options.frequency and grid.unit != "number":  # A row belongs to the period that it falls in.
        return ((grid.units(time) - grid.anchor) // grid.size).astype(np.int64)
    is_off = distance > _OFF_GRID
    if is_off.mean() > _MOST_OFF_GRID_SHARE:
        line = time.index[is_off.argmax()]
        raise ValueError(
            f"line {line}: {time[line]} is off the grid of {grid.frequency or grid.size} that the "
            "other times suggest. Pass --frequency with --duplicates mean (or sum) to group the "
            "rows"
        )
    if moved := int((distance > _ON_GRID).sum()):
        notes.append(f"moved {moved} times to the nearest step of {grid.frequency or grid.size}")
    return steps


def _merge_duplicates(
    numbers: pd.DataFrame,
    time: pd.Series,
    keys: list[np.ndarray],
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """Returns one row for each (series, step), in order."""
    groups = numbers.groupby(keys)
    if repeated := len(numbers) - groups.ngroups:
        conflicts = int((groups.nunique() > 1).any(axis=1).sum())
        harmless = max(_HARMLESS_CONFLICTS, _HARMLESS_CONFLICT_SHARE * groups.ngroups)
        many = conflicts > min(harmless, groups.ngroups / 2)
        if many and not options.duplicates:
            line = groups.cumcount().gt(0).idxmax()
            raise ValueError(
                f"{conflicts} times occur more than once with different values, such as "
                f"{time[line]} on line {line}. If the rows are several series pass --id-column; "
                "otherwise pass --duplicates mean, sum, first or last"
            )
        rule = options.duplicates or "mean"
        notes.append(
            f"merged {repeated} rows with repeated times by their {rule} (--duplicates; for clock "
            "changes, --timezone)"
        )
    if options.duplicates == "sum":
        return groups.sum(min_count=1)
    return groups.agg(options.duplicates or "mean")


def _are_events(time: pd.Series, codes: np.ndarray) -> bool:
    """Sales come when they like. A gap in a meter's regular readings is an outage, and not zero."""
    rows = pd.DataFrame({"series": codes, "time": time.to_numpy()}).sort_values("time")
    repeats = rows.value_counts()
    gaps = rows.drop_duplicates().groupby("series")["time"].diff().dropna()
    usual = (part.value_counts(normalize=True).max() for part in (repeats, gaps))
    return bool(min(usual) < _REGULAR_SHARE)


def _match_timeline(found: Timeline, earlier: Timeline | None) -> Timeline:
    if earlier is None:
        return found
    within_a_week = (found.frequency, earlier.frequency) == ("D", "B")
    if (found.unit, found.size) != (earlier.unit, earlier.size) and not within_a_week:
        raise ValueError(
            f"these data have the frequency {found.frequency}, but the model's is "
            f"{earlier.frequency}"
        )
    return earlier


def place_on_grid(
    numbers: pd.DataFrame,
    time: pd.Series,
    codes: np.ndarray,
    ids: list[Any],
    timeline: Timeline | None,
    options: ReadOptions,
    notes: list[str],
) -> Series:
    grid = _match_timeline(find_timeline(time, codes, options.frequency), timeline)
    steps = _assign_steps(time, grid, options, notes)
    if (pd.Series(steps).groupby(codes).diff() < 0).any():
        notes.append("sorted the rows by time")
    merged = _merge_duplicates(numbers, time, [codes, steps], options, notes)
    # The forecast starts after the last row with a value, not after blank rows to come.
    dated = merged.notna().any(axis=1)[::-1].groupby(level=0).cummax()[::-1]
    if not dated.all():
        notes.append(f"left out {(~dated).sum()} rows with no values at the end")
        merged = merged[dated]

    absent = _count_steps(merged, time, grid, options) - len(merged)
    sums_events = options.duplicates == "sum" and _are_events(time, codes)
    if absent and sums_events:
        notes.append(
            f"{absent} steps have no row; the rows are irregular events, so their sum is 0"
        )
    elif absent:
        reason = " (holidays)" if grid.unit == "weekday" else ""
        notes.append(f"{absent} steps have no row{reason}; they count as missing")

    series = Series(grid, {}, {}, {}, notes, {}, options)
    filled = set()
    for code, rows in merged.groupby(level=0):
        filled.add(code)
        _add_series(series, ids[int(str(code))], rows, filler=0.0 if sums_events else np.nan)
    if empty := [label for code, label in enumerate(ids) if code not in filled]:
        notes.append(f"left out series with no values: {', '.join(map(str, empty))}")
    if blanks := int(merged.isna().sum().sum()):
        notes.append(f"{blanks} values are missing")
    return series


def _count_steps(
    merged: pd.DataFrame, time: pd.Series, grid: Timeline, options: ReadOptions
) -> int:
    """Returns the steps that all the series span together. It refuses too many, or too few."""
    spans = merged.index.to_frame().groupby(level=0)[1].agg(["min", "max"])
    size = float((spans["max"].astype(float) - spans["min"] + 1).sum())
    most_steps = MOST_STEPS_PER_ROW * len(merged) + _SPARE_STEPS
    if size > most_steps or size * merged.shape[1] > MOST_VALUES:
        stray = (time - time.median()).abs().idxmax()
        raise ValueError(
            f"{len(merged):,} rows would span {size:,.0f} steps of {grid.frequency or grid.size}; "
            f"the limits are {MOST_STEPS_PER_ROW} steps a row and {MOST_VALUES:,} values. Check "
            f"{time[stray]} on line {stray}, or pass --frequency"
        )
    if size == len(spans) and options.frequency:
        raise ValueError(
            f"all the rows fall in one step of {grid.frequency}; pass a finer --frequency"
        )
    return int(size)


def _add_series(series: Series, label: Any, rows: pd.DataFrame, filler: float) -> None:
    """Adds a series for each column of one id's rows. A wide table's id is None."""
    assert series.columns is not None
    steps = rows.index.get_level_values(1).to_numpy()
    block = np.full((steps[-1] - steps[0] + 1, rows.shape[1]), filler)
    block[steps - steps[0]] = rows.to_numpy()
    for column, values in zip(rows.columns, block.T, strict=True):
        if np.isnan(values).all():
            continue
        if label is None:
            key = column
        else:
            key = label if rows.shape[1] == 1 else f"{label}/{column}"
            series.columns[str(key)] = (label, str(column))
        series.values[str(key)] = values
        series.ids[str(key)] = key
        series.first_steps[str(key)] = int(steps[0])
