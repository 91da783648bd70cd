"""`read_series`: from a file, a frame or an array to series on a regular grid."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading import cells, layout
from kanops.forecast.reading.numbers import MISSING, numeric_columns
from kanops.forecast.reading.options import MOST_STEPS_PER_ROW, MOST_VALUES, ReadOptions
from kanops.forecast.reading.stamps import in_zone
from kanops.forecast.reading.timecolumn import find_time
from kanops.forecast.reading.timeline import Timeline, find_timeline

_COUNTER_NAMES = {
    "id",
    "index",
    "idx",
    "no",
    "no.",
    "nr",
    "#",
    "row",
    "n",
    "unnamed: 0",
    "column 1",
    "instant",
}


@dataclass(frozen=True)
class Series:
    """Named series on one timeline. Missing values are NaN; each series spans what was observed
    of it, or for a wide table the whole table."""

    timeline: Timeline
    values: dict[str, np.ndarray]
    first_steps: dict[str, int]
    ids: dict[str, Any]  # each name as the caller wrote it, which may be a number
    notes: list[str]

    def last_step(self, name: str) -> int:
        return self.first_steps[name] + len(self.values[name]) - 1

    def tail(self, steps: int) -> "Series":
        """The last `steps` of each series. If all are missing, the first is its last value."""
        values = {name: v[-steps:].copy() for name, v in self.values.items()}
        for name, recent in values.items():
            if np.isnan(recent).all():
                recent[0] = self.values[name][~np.isnan(self.values[name])][-1]
        first = {name: self.last_step(name) + 1 - len(v) for name, v in values.items()}
        return Series(self.timeline, values, first, self.ids, self.notes)

    def frame(self) -> pd.DataFrame:
        """As a long frame: unique_id, ds, y."""
        steps = [np.arange(self.first_steps[n], self.last_step(n) + 1) for n in self.values]
        ids = pd.Series(list(self.ids.values())).repeat([len(s) for s in steps]).to_numpy()
        times = self.timeline.stamps(np.concatenate(steps))
        return pd.DataFrame(
            {"unique_id": ids, "ds": times, "y": np.concatenate(list(self.values.values()))}
        )

    def summary(self) -> dict[str, Any]:
        ends = np.array([min(self.first_steps.values()), max(map(self.last_step, self.values))])
        start, end = (
            t.isoformat() if isinstance(t, pd.Timestamp) else t for t in self.timeline.stamps(ends)
        )
        return {
            "rows": int(ends[1] - ends[0] + 1),
            "columns": list(self.values),
            "start": start,
            "end": end,
            "frequency": self.timeline.frequency,
            "means": {name: float(np.nanmean(v)) for name, v in self.values.items()},
            "missing": {name: int(np.isnan(v).sum()) for name, v in self.values.items()},
            "notes": self.notes,
        }


def read_series(source: Any, **options: Any) -> Series:
    """Reads a path (CSV, TSV, gz, xlsx, Parquet), a pandas or polars frame, or an array.

    Tables may be wide, or long with `unique_id`, `ds` and `y`. What was done is in `.notes`. Where
    the source is ambiguous, a ValueError names the option that settles it (see docs/files.md).
    """
    return read(source, ReadOptions(**options))


def read(source: Any, options: ReadOptions, timeline: Timeline | None = None) -> Series:
    """`timeline` is that of earlier data, if this is newer history of the same series."""
    notes: list[str] = []
    table = _table(source, options, notes)
    semicolons = any("separated by ';'" in note for note in notes)
    time, used = find_time(table, options, notes)
    if time is not None:
        table, time = _dated_rows(table, time, used, notes)
    rest = table.drop(columns=used)
    id_column = options.id_column or ("unique_id" if "unique_id" in rest else None)
    if id_column is not None and id_column not in rest:
        raise ValueError(f"there is no id column {id_column!r}; the columns are {list(table)}")
    numbers = numeric_columns(rest.drop(columns=id_column or []), options, notes, semicolons)
    id_column = id_column or _find_id_column(rest, numbers, time, notes)
    numbers = _targets(
        rest.drop(columns=id_column or []),
        numbers.drop(columns=id_column or [], errors="ignore"),
        notes,
    )

    codes, ids = np.zeros(len(table), int), [None]
    if id_column is not None:
        codes, distinct = pd.factorize(table[id_column].replace("", None))
        ids = distinct.tolist()
        if (codes < 0).any():
            raise ValueError(f"line {table.index[codes.argmin()]} has nothing in {id_column!r}")
    if time is None:
        notes.append("there is no time column; rows are taken as consecutive steps from 0")
        time = pd.Series(codes, table.index).groupby(codes).cumcount().astype(float)
    elif options.timezone and time.dtype.kind == "M":
        local, time = time, in_zone(time, options.timezone, pd.Series(codes, time.index))
        if time.isna().any():
            line = time.isna().idxmax()
            raise ValueError(f"line {line}: {local[line]} does not exist in {options.timezone}")
    return _on_grid(numbers, time, codes, ids, timeline, options, notes)


def _table(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        data = cells.read_bytes(path)
        if data[:4] == b"PK\x03\x04":
            return layout.find_table(cells.sheet_cells(path, data, options, notes), options, notes)
        if data[:4] != b"PAR1":
            text = cells.decode(data, options.encoding, notes)
            return layout.find_table(cells.text_cells(text, options, notes), options, notes)
        source = cells.parquet_frame(data)
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        array = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
        if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
            raise TypeError(
                "expected a path, a data frame, or a (time,) or (time, series) array of numbers"
            )
        source = pd.DataFrame(array)
    if source.empty:
        raise ValueError("the data have no rows or no columns")
    if isinstance(source.index, pd.PeriodIndex):
        source = source.to_timestamp()
    if source.index.inferred_type != "integer" or any(source.index.names):
        source = source.reset_index(allow_duplicates=True)
    source = source.apply(
        lambda c: c.dt.to_timestamp() if isinstance(c.dtype, pd.PeriodDtype) else c
    )
    return layout.named(source, list(source.columns)).set_axis(pd.RangeIndex(1, len(source) + 1))


def _dated_rows(
    table: pd.DataFrame, time: pd.Series, used: list[str], notes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    if time.dtype.kind == "M":
        time = time.where(time.dt.year.between(1678, 2261))
    unread = table.loc[time.isna(), used].astype(str)
    # A row with no date at all is a footer or a stray; a date that cannot be read is a mistake.
    wrong = unread[used[0]].str.contains(r"^\W*\d") & ~unread[used[0]].str.lower().isin(MISSING)
    if wrong.any() or len(unread) > max(3, len(table) // 10) or len(unread) == len(table):
        line = wrong.idxmax()
        raise ValueError(
            f"line {line}: {' '.join(unread.loc[line])!r} in column {used[0]!r} is not a valid "
            "time between the years 1678 and 2261. Correct it, or pass --time-column or "
            "--date-order"
        )
    if len(unread):
        notes.append(
            f"skipped {len(unread)} rows with no time, the first on line {unread.index[0]}"
        )
    return table[time.notna()], time.dropna()


def _find_id_column(
    rest: pd.DataFrame, numbers: pd.DataFrame, time: pd.Series | None, notes: list[str]
) -> str | None:
    """Where most times repeat, the column of labels that tells the rows apart."""
    if time is None or time.duplicated().mean() < 0.3:
        return None
    labels = [n for n in map(str, rest) if n not in numbers or n.lower().endswith("id")]
    for name in sorted(labels, key=lambda n: rest[n].nunique()):
        if (
            rest[name].nunique() <= len(rest) / 3
            and pd.concat([time, rest[name]], axis=1).duplicated().mean() < 0.02
        ):
            notes.append(
                f"took {name!r} as the name of each row's series (--id-column overrides that)"
            )
            return name
    return None


def _targets(rest: pd.DataFrame, numbers: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    def counts_rows(name: str) -> bool:
        column = numbers[name].sort_values() if name.lower() in _COUNTER_NAMES else numbers[name]
        from_start = column.min() in (0, 1) and name == rest.columns[0] and name != "y"
        by_one = column.diff().iloc[1:].abs().eq(1).all() and column.is_unique
        return by_one and (from_start or name.lower() in _COUNTER_NAMES)

    counters = [n for n in map(str, numbers) if numbers.shape[1] > 1 and counts_rows(n)]
    if counters:
        notes.append(f"left out the row counter {', '.join(map(repr, counters))}")
    if others := [n for n in rest if n not in numbers]:
        notes.append(f"left out text or empty columns: {', '.join(map(repr, others))}")
    if numbers.shape[1] == len(counters):
        raise ValueError(f"there is no column of numbers to forecast among {list(rest)}")
    return numbers.drop(columns=counters)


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
        if not options.duplicates and conflicts > max(2, 0.05 * groups.ngroups):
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


def _on_grid(
    numbers: pd.DataFrame,
    time: pd.Series,
    codes: np.ndarray,
    ids: list[Any],
    timeline: Timeline | None,
    options: ReadOptions,
    notes: list[str],
) -> Series:
    grid = find_timeline(time, codes, options.frequency)
    if timeline is not None:
        if (grid.unit, grid.size) != (timeline.unit, timeline.size) and (
            grid.unit,
            timeline.unit,
        ) != ("day", "weekday"):
            raise ValueError(
                f"these data have the frequency {grid.frequency}, but the model's is "
                f"{timeline.frequency}"
            )
        grid = timeline
    steps = _steps(time, grid, options, notes)
    if (pd.Series(steps).groupby(codes).diff() < 0).any():
        notes.append("sorted the rows by time")
    merged = _merged(numbers, time, [codes, steps], options, notes)
    merged = (
        merged[
            merged.notna()
            .any(axis=1)
            .groupby(level=0)
            .transform(lambda s: s.cummax() & s[::-1].cummax()[::-1])
        ]
        if merged.isna().all(axis=1).any()
        else merged
    )

    spans = merged.index.to_frame().groupby(level=0)[1].agg(["min", "max"])
    size = float((spans["max"].astype(float) - spans["min"] + 1).sum())
    if size > MOST_STEPS_PER_ROW * len(merged) + 100 or size * numbers.shape[1] > MOST_VALUES:
        stray = (time - time.median()).abs().idxmax()
        raise ValueError(
            f"{len(merged):,} rows would span {size:,.0f} steps of {grid.frequency or grid.size}; "
            f"the limits are {MOST_STEPS_PER_ROW} steps a row and {MOST_VALUES:,} values. Check "
            f"{time[stray]} on line {stray}, or pass --frequency"
        )
    if absent := int(size) - len(merged):
        notes.append(
            f"{absent} steps have no row{' (holidays)' if grid.unit == 'weekday' else ''}; they "
            "count as missing"
        )

    series = Series(grid, {}, {}, {}, notes)
    for code, rows in merged.groupby(level=0):
        own = rows.index.get_level_values(1).to_numpy()
        block = np.full((own[-1] - own[0] + 1, rows.shape[1]), np.nan)
        block[own - own[0]] = rows.to_numpy()
        label = ids[int(str(code))]
        for column, values in zip(rows.columns, block.T, strict=True):
            key = column if label is None else label if rows.shape[1] == 1 else f"{label}/{column}"
            if not np.isnan(values).all():
                series.values[str(key)], series.first_steps[str(key)], series.ids[str(key)] = (
                    values,
                    int(own[0]),
                    key,
                )
    if empty := [label for code, label in enumerate(ids) if code not in spans.index]:
        notes.append(f"left out series with no values: {', '.join(map(str, empty))}")
    if blanks := int(merged.isna().sum().sum()):
        notes.append(f"{blanks} values are missing")
    return series
