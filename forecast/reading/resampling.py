"""Placing a table's rows on its timeline: order, repeats and gaps."""

from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.frequency import find_timeline
from kanops.forecast.reading.options import MOST_STEPS_PER_ROW, MOST_VALUES, ReadOptions
from kanops.forecast.reading.partial_periods import count_short_sums, find_partial_cells
from kanops.forecast.reading.refusal import Refusal, Remedy
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import DAY, Timeline

# A time further than this share of a step from the grid is off it, and only so many may be.
_OFF_GRID = 0.25
_MOST_OFF_GRID_SHARE = 0.02
_ON_GRID = 1e-3  # A time nearer than this has only been rounded.

# Clock changes and corrections repeat a few times. More conflicts than these need the user's word.
_HARMLESS_CONFLICTS = 2
_HARMLESS_CONFLICT_SHARE = 0.05

_REGULAR_SHARE = 0.7  # Readings are regular if this share has the usual gap and the usual repeats.
_SPARE_STEPS = 100  # Even a tiny table may span so many.

# Irregular rows may be grouped into these periods, which are about so many days long.
_DAYS_IN_PERIOD = {
    "s": 1 / 86_400,
    "min": 1 / 1440,
    "h": 1 / 24,
    "D": 1,
    "W": 7,
    "MS": 30,
    "YS": 365,
}


class RepeatedTimes(Refusal):
    """The reader knows the columns, and may add those that could name the series."""


def _suggest_grouping(time: pd.Series) -> list[Remedy]:
    """Offers the shortest period that the usual gap between rows fits into."""
    if time.dtype.kind != "M":
        return []
    gap = time.drop_duplicates().sort_values().diff().median() / pd.Timedelta(DAY)
    alias = next((alias for alias, days in _DAYS_IN_PERIOD.items() if days >= gap), "YS")
    return [
        Remedy({"frequency": alias, "duplicates": "mean"}, "for the mean of each period's rows"),
        Remedy({"frequency": alias, "duplicates": "sum"}, "for their sum"),
    ]


def _assign_steps(
    time: pd.Series, grid: Timeline, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    steps, distance = grid.steps(time)
    if options.frequency and grid.unit != "number":  # A row belongs to the period that it falls in.
        return ((grid.units(time) - grid.anchor) // grid.size).astype(np.int64)
    is_off = distance > _OFF_GRID
    if is_off.mean() > _MOST_OFF_GRID_SHARE:
        line = time.index[is_off.argmax()]
        raise Refusal(
            f"line {line}: {time[line]} is off the grid of {grid.frequency or grid.size} that the "
            "other times suggest",
            *_suggest_grouping(time),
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
            raise RepeatedTimes(
                f"{conflicts} times occur more than once with different values, such as "
                f"{time[line]} on line {line}",
                Remedy({"duplicates": "sum"}, "to add up the rows of one time"),
                Remedy({"duplicates": "mean"}, "to average them"),
                Remedy({"duplicates": "last"}, "to take the latest"),
            )
        rule = options.duplicates or "mean"
        notes.append(
            f"merged {repeated} rows with repeated times by their {rule} (--duplicates; for clock "
            "changes, --timezone)"
        )
    if options.duplicates == "sum":
        return groups.sum(min_count=1)
    if options.duplicates in ("first", "last"):
        order = _chronological_order(time, keys[0])
        return numbers.iloc[order].groupby([key[order] for key in keys]).agg(options.duplicates)
    return groups.mean()


def _chronological_order(time: pd.Series, codes: np.ndarray) -> np.ndarray:
    """Of two rows with one time, the upper is the later if the file runs from new to old."""
    ranks = time.rank(method="dense")
    changes = ranks.groupby(codes).diff()
    rows = np.arange(len(time))
    if (changes < 0).sum() > (changes > 0).sum():
        rows = -rows
    return np.lexsort((rows, ranks))


def _without_partial_periods(
    merged: pd.DataFrame, is_partial: pd.DataFrame, grid: Timeline, notes: list[str]
) -> pd.DataFrame:
    touched = is_partial.any(axis=1)
    if not touched.any():
        return merged
    steps = np.unique(is_partial.index[touched].get_level_values(1))
    listed = ", ".join(map(str, grid.stamps(np.unique(steps[[0, -1]])).astype(str)))
    notes.append(f"left out the sums of periods that the rows cover only in part ({listed})")
    merged = merged.mask(is_partial)
    return merged[~touched | merged.notna().any(axis=1)]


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
    words: pd.DataFrame,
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
    sums_events = options.duplicates == "sum" and _are_events(time, codes)
    if options.duplicates == "sum" and options.frequency and grid.unit != "number":
        # An item's sales may stop at any time. Only the end of the whole table cuts a period short.
        owners = np.zeros_like(codes) if sums_events else codes
        cells = find_partial_cells(numbers, time, owners, steps, grid)
        is_partial = pd.DataFrame(cells, columns=numbers.columns).groupby([codes, steps]).any()
        merged = _without_partial_periods(merged, is_partial, grid, notes)
        if not sums_events and (short := count_short_sums(numbers.mask(cells), codes, steps)):
            notes.append(f"{short} sums lack over a quarter of their readings, and may be too low")
    # The forecast starts after the last row with a value, not after blank rows to come.
    dated = merged.notna().any(axis=1)[::-1].groupby(level=0).cummax()[::-1]
    if not dated.all():
        notes.append(f"left out {(~dated).sum()} rows with no values at the end")
        merged = merged[dated]

    absent = _count_steps(merged, time, grid, options) - len(merged)
    if absent and sums_events:
        notes.append(
            f"{absent} steps have no row; the rows are irregular events, so their sum is 0"
        )
    elif absent:
        reason = " (holidays)" if grid.unit == "weekday" else ""
        notes.append(f"{absent} steps have no row{reason}; they count as missing")

    rows_ids = pd.Series(ids, dtype=object).to_numpy()[codes]
    words = words.set_axis(pd.MultiIndex.from_arrays([rows_ids, steps]))
    series = Series(grid, {}, {}, {}, notes, {}, options, None if words.empty else words)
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
        raise Refusal(
            f"{len(merged):,} rows would span {size:,.0f} steps of {grid.frequency or grid.size}; "
            f"the limits are {MOST_STEPS_PER_ROW} steps a row and {MOST_VALUES:,} values. Check "
            f"{time[stray]} on line {stray}",
            *_suggest_grouping(time),
        )
    if size == len(spans) and options.frequency:
        raise Refusal(
            f"all the rows fall in one step of {grid.frequency}", *_suggest_grouping(time)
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
