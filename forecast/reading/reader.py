"""`read_series`: from a file, a frame or an array to series on a regular grid."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading import cells, layout
from kanops.forecast.reading.numbers import MISSING, numeric_columns
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.placing import on_grid
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.stamps import in_zone
from kanops.forecast.reading.timecolumn import find_time
from kanops.forecast.reading.timeline import Timeline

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
    return on_grid(numbers, time, codes, ids, timeline, options, notes)


def read_numbers(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The columns of numbers of a table whose rows need no time or order."""
    table = _table(source, options, notes)
    semicolons = any("separated by ';'" in note for note in notes)
    return _targets(table, numeric_columns(table, options, notes, semicolons), notes)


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
