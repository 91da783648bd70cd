"""Placing a table's rows on its timeline: order, repeats and gaps."""

from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import MOST_STEPS_PER_ROW, MOST_VALUES, ReadOptions
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import Timeline, find_timeline


def _steps(time: pd.Series, grid: Timeline, options: ReadOptions, notes: list[str]) -> np.ndarray:
    steps, distance = grid.steps(time)
    if options.frequency and grid.unit != "number":  # a row belongs to the period that it falls in
        return ((grid.units(time) - grid.anchor) // grid.size).astype(np.int64)
    if (distance > 0.25).mean() > 0.02:
        line = time.index[(distance > 0.25).argmax()]
        raise ValueError(
            f"line {line}: {time[line]} is off the grid of {grid.frequency or grid.size} that the "
            "other times suggest. Pass --frequency with --duplicates mean (or sum) to group the "
            "rows"
        )
    if moved := int((distance > 1e-3).sum()):
        notes.append(f"moved {moved} times to the nearest step of {grid.frequency or grid.size}")
    return steps


def _merged(
    numbers: pd.DataFrame,
    time: pd.Series,
    keys: list[np.ndarray],
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """One row for each (series, step), in order."""
    groups = numbers.groupby(keys)
    if repeated := len(numbers) - groups.ngroups:
        conflicts = int((groups.nunique() > 1).any(axis=1).sum())
        many = conflicts > max(2, 0.05 * groups.ngroups) or conflicts > groups.ngroups / 2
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
    return (
        groups.sum(min_count=1)
        if options.duplicates == "sum"
        else groups.agg(options.duplicates or "mean")
    )


def _are_events(time: pd.Series, codes: np.ndarray) -> bool:
    """Sales come when they like. A gap in a meter's regular readings is an outage, and not zero."""
    rows = pd.DataFrame({"series": codes, "time": time.to_numpy()}).sort_values("time")
    repeats = rows.value_counts()
    gaps = rows.drop_duplicates().groupby("series")["time"].diff().dropna()
    usual = (part.value_counts(normalize=True).max() for part in (repeats, gaps))
    return bool(min(usual) < 0.7)


def _matching(found: Timeline, earlier: Timeline | None) -> Timeline:
    if earlier is None:
        return found
    within_a_week = (found.frequency, earlier.frequency) == ("D", "B")
    if (found.unit, found.size) != (earlier.unit, earlier.size) and not within_a_week:
        raise ValueError(
            f"these data have the frequency {found.frequency}, but the model's is "
            f"{earlier.frequency}"
        )
    return earlier


def on_grid(
    numbers: pd.DataFrame,
    time: pd.Series,
    codes: np.ndarray,
    ids: list[Any],
    timeline: Timeline | None,
    options: ReadOptions,
    notes: list[str],
) -> Series:
    grid = _matching(find_timeline(time, codes, options.frequency), timeline)
    steps = _steps(time, grid, options, notes)
    if (pd.Series(steps).groupby(codes).diff() < 0).any():
        notes.append("sorted the rows by time")
    merged = _merged(numbers, time, [codes, steps], options, notes)
    # The forecast starts after the last row with a value, not after blank rows to come.
    dated = merged.notna().any(axis=1)[::-1].groupby(level=0).cummax()[::-1]
    if not dated.all():
        notes.append(f"left out {(~dated).sum()} rows with no values at the end")
        merged = merged[dated]

    spans = merged.index.to_frame().groupby(level=0)[1].agg(["min", "max"])
    size = float((spans["max"].astype(float) - spans["min"] + 1).sum())
    if size > MOST_STEPS_PER_ROW * len(merged) + 100 or size * numbers.shape[1] > MOST_VALUES:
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
    nothing = 0.0 if options.duplicates == "sum" and _are_events(time, codes) else np.nan
    if (absent := int(size) - len(merged)) and nothing == 0:
        notes.append(
            f"{absent} steps have no row; the rows are irregular events, so their sum is 0"
        )
    elif absent:
        notes.append(
            f"{absent} steps have no row{' (holidays)' if grid.unit == 'weekday' else ''}; they "
            "count as missing"
        )

    columns: dict[str, tuple[Any, str]] = {}
    series = Series(grid, {}, {}, {}, notes, columns, options)
    for code, rows in merged.groupby(level=0):
        own = rows.index.get_level_values(1).to_numpy()
        block = np.full((own[-1] - own[0] + 1, rows.shape[1]), nothing)
        block[own - own[0]] = rows.to_numpy()
        label = ids[int(str(code))]
        for column, values in zip(rows.columns, block.T, strict=True):
            key = column if label is None else label if rows.shape[1] == 1 else f"{label}/{column}"
            if not np.isnan(values).all():
                name = str(key)
                series.values[name], series.ids[name] = values, key
                series.first_steps[name] = int(own[0])
                columns |= {} if label is None else {name: (label, str(column))}
    if empty := [label for code, label in enumerate(ids) if code not in spans.index]:
        notes.append(f"left out series with no values: {', '.join(map(str, empty))}")
    if blanks := int(merged.isna().sum().sum()):
        notes.append(f"{blanks} values are missing")
    return series
