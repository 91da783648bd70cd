"""`read_series`: from a file, a frame or an array to series on a regular grid."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading import cells, guards, header, ids, layouts
from kanops.forecast.reading.dates import localize
from kanops.forecast.reading.months_and_years import SUPPORTED_YEARS
from kanops.forecast.reading.numbers import MISSING, numeric_columns
from kanops.forecast.reading.options import CHOICES, ReadOptions
from kanops.forecast.reading.refusal import Refusal, Remedy, explain
from kanops.forecast.reading.resampling import RepeatedTimes, place_on_grid
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.time_column import ROWS_IN_ORDER, find_time, holds_dates
from kanops.forecast.reading.timeline import Timeline

_COUNTER_NAMES = {
    "id", "index", "idx", "no", "no.", "nr", "#", "row", "n", "unnamed: 0", "column 1", "instant",
}  # fmt: skip

# So many rows, or this share of them, may have no time at all.
_MOST_UNDATED_ROWS = 3
_MOST_UNDATED_SHARE = 0.1
_MOST_LISTED_COLUMNS = 12


def read_series(source: Any, **options: Any) -> Series:
    """Reads a path (CSV, text, JSON, gz, a workbook, Parquet), a data frame, or an array.

    Tables may be wide, or long with `unique_id`, `ds` and `y`. What was done is in `.notes`. Where
    the source is ambiguous, a ValueError names the option that settles it (see docs/files.md).

    Args:
        source: An array is (time,) or (time, series).
        **options: The command line's flags, such as `date_order="dmy"` or `id_column=["a", "b"]`.

    Examples:
        >>> import pandas as pd
        >>> from kanops.forecast import read_series
        >>> days = ["30.01.2024", "31.01.2024", "01.02.2024"]
        >>> frame = pd.DataFrame({"day": days, "kg": [3, 1, 2]})
        >>> series = read_series(frame)
        >>> series.timeline.frequency, series.values["kg"].tolist()
        ('D', [3.0, 1.0, 2.0])
    """
    return read(source, ReadOptions(**options))


def read(source: Any, options: ReadOptions, timeline: Timeline | None = None) -> Series:
    """`timeline` is that of earlier data, if this is newer history of the same series."""
    reading = _choose_reading(source, options, timeline)
    if reading.error is None:
        return reading.result()

    def read_with(other: ReadOptions) -> Series:
        return _choose_reading(source, other, timeline).result()

    understood = reading.facts + reading.notes
    raise ValueError(explain(reading.error, understood, read_with, options)) from reading.error


@dataclass
class _Reading:
    """One way of reading a source, and how far it got."""

    may_reshape: bool
    notes: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)  # Only a refusal tells these.
    is_reshaped: bool = False
    date_count: int = 0  # of different dates in the table
    series: Series | None = None
    error: ValueError | None = None

    def result(self) -> Series:
        if self.series is None:
            assert self.error is not None
            raise self.error
        return self.series


def _choose_reading(source: Any, options: ReadOptions, timeline: Timeline | None) -> _Reading:
    """A publisher's layout stands only if the plain reading fails, or finds fewer dates."""
    special = _try_reading(source, options, timeline, may_reshape=True)
    if not special.is_reshaped or options.layout:
        return special
    plain = _try_reading(source, options, timeline, may_reshape=False)
    if plain.error is None and plain.date_count >= max(1, special.date_count):
        return plain
    return special


def _try_reading(
    source: Any, options: ReadOptions, timeline: Timeline | None, may_reshape: bool
) -> _Reading:
    reading = _Reading(may_reshape)
    try:
        original = _load_table(source, options, reading)
        table = layouts.reshape(original, options, reading.notes) if may_reshape else original
        reading.is_reshaped |= table is not original
        remaining = options
        id_columns = set(options.id_columns())
        if id_columns <= set(original) and not id_columns <= set(table):
            remaining = replace(options, id_column=None)  # The layout has used them.
        reading.series = replace(_to_series(table, remaining, timeline, reading), options=options)
    except ValueError as error:
        reading.error = error
    return reading


def _has_semicolons(notes: list[str]) -> bool:
    return any("separated by ';'" in note for note in notes)


def _to_series(
    table: pd.DataFrame, options: ReadOptions, timeline: Timeline | None, reading: _Reading
) -> Series:
    notes = reading.notes
    reading.facts.append(
        f"{len(table)} rows from line {table.index[0]}, with the columns "
        f"{list(table)[:_MOST_LISTED_COLUMNS]}"
    )
    time, used = find_time(table, options, notes)
    if time is not None:
        reading.facts.append(f"the time is in {used[0]!r}")
        table, time = _drop_undated_rows(table, time, used, notes)
        reading.date_count = time.nunique() if time.dtype.kind == "M" else 0
    rest = table.drop(columns=used)
    id_columns = ids.given_id_columns(rest, options)
    numbers = numeric_columns(rest.drop(columns=id_columns), options, notes, _has_semicolons(notes))
    id_columns = id_columns or ids.find_id_columns(rest, numbers, time, options, notes)
    numbers = numbers.drop(columns=id_columns, errors="ignore")
    numbers = _drop_non_series(rest.drop(columns=id_columns), numbers, notes)
    words = _normalize_words(rest.drop(columns=[*id_columns, *numbers]))
    codes, labels = ids.number_series(rest[id_columns], notes)
    if time is None:
        guards.refuse_calendars(rest.drop(columns=id_columns), options)
        notes.append("there is no time column; rows are taken as consecutive steps from 0")
        time = pd.Series(codes, table.index).groupby(codes).cumcount().astype(float)
    elif options.timezone and time.dtype.kind == "M":
        local = time
        time = localize(local, options.timezone, pd.Series(codes, time.index))
        if time.isna().any():
            line = time.isna().idxmax()
            raise ValueError(f"line {line}: {local[line]} does not exist in {options.timezone}")
    try:
        series = place_on_grid(numbers, words, time, codes, labels, timeline, options, notes)
    except RepeatedTimes as error:
        by_id = [
            Remedy({"id_column": name}, "if that column names each row's series")
            for name in ids.list_possible_ids(rest, time)
        ]
        raise Refusal(str(error), *by_id, *error.remedies) from error
    yearly = (series.timeline.unit, series.timeline.size) == ("month", 12)
    guards.refuse_periods_as_series(labels if id_columns else list(numbers), yearly, options)
    return series


def read_numbers(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Returns the columns of numbers of a table whose rows need no time or order."""

    def read_with(other: ReadOptions, notes: list[str]) -> pd.DataFrame:
        reading = _Reading(may_reshape=False, notes=notes)
        table = _load_table(source, replace(other, layout="plain"), reading)
        numbers = numeric_columns(table, other, notes, _has_semicolons(notes))
        return _drop_non_series(table, numbers, notes)

    try:
        return read_with(options, notes)
    except ValueError as error:
        message = explain(error, notes, lambda other: read_with(other, []), options)
        raise ValueError(message) from error


def _parse_file(path: Path, data: bytes, options: ReadOptions, reading: _Reading) -> pd.DataFrame:
    notes = reading.notes
    if data[:4] in (cells.ZIP, cells.OLD_EXCEL):
        grid = cells.sheet_cells(path, data, options, notes)
    else:
        text = cells.decode(data, options.encoding, notes)
        if (laid_out := layouts.split(text, options, notes)) is not None:
            body = laid_out.iloc[1:]
            return header.name_columns(body, list(laid_out.iloc[0]))
        grid = cells.text_cells(text, options, notes)
    grid, options = layouts.select(header.trim(grid), options, notes, special=False)
    if reading.may_reshape:
        plain_header = options.header_row
        grid, options = layouts.select(grid, options, notes, special=True)
        reading.is_reshaped = options.header_row != plain_header
    return header.find_table(grid, options, notes)


def _load_table(source: Any, options: ReadOptions, reading: _Reading) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        data = cells.read_bytes(path)
        if data[:4] != cells.PARQUET:
            return _parse_file(path, data, options, reading)
        source = cells.parquet_frame(data)
    return _from_frame(source)


def _from_frame(source: Any) -> pd.DataFrame:
    """Takes anything that is in memory. Its rows are numbered from 1, as lines are."""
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
    return header.name_columns(source, list(source.columns)).set_axis(
        pd.RangeIndex(1, len(source) + 1)
    )


def _drop_undated_rows(
    table: pd.DataFrame, time: pd.Series, used: list[str], notes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    if time.dtype.kind == "M":
        time = time.where(time.dt.year.between(*SUPPORTED_YEARS))
    unread = table.loc[time.isna(), used].astype(str)
    # A row with no date at all is a footer or a stray; a date that cannot be read is a mistake.
    wrong = unread[used[0]].str.contains(r"^\W*\d") & ~unread[used[0]].str.lower().isin(MISSING)
    most_undated = max(_MOST_UNDATED_ROWS, _MOST_UNDATED_SHARE * len(table))
    if wrong.any() or len(unread) > most_undated or len(unread) == len(table):
        line = wrong.idxmax()
        others = [name for name in map(str, table) if name not in used and holds_dates(table[name])]
        remedies = [Remedy({"time_column": name}, "if that is the time") for name in others]
        remedies += [Remedy({"date_order": order}) for order in CHOICES["date_order"]]
        if len(unread) == len(table):
            remedies.append(ROWS_IN_ORDER)
        raise Refusal(
            f"line {line}: {' '.join(unread.loc[line])!r} in column {used[0]!r} is not a valid "
            f"time between the years {SUPPORTED_YEARS[0]} and {SUPPORTED_YEARS[1]}. Correct it",
            *remedies,
        )
    if len(unread):
        notes.append(
            f"skipped {len(unread)} rows with no time, the first on line {unread.index[0]}"
        )
    return table[time.notna()], time.dropna()


def _normalize_words(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the columns of text, in lower case and with "" for a blank."""
    texts = [name for name in table if table[name].dtype.kind in "OU"]
    cells = table[texts].astype(object)
    return cells.where(cells.notna(), "").map(lambda cell: str(cell).strip().lower())


def _drop_non_series(rest: pd.DataFrame, numbers: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drops row counters from `numbers`, and notes the columns of `rest` that hold no series."""

    def counts_rows(name: str) -> bool:
        column = numbers[name].sort_values() if name.lower() in _COUNTER_NAMES else numbers[name]
        from_start = column.min() in (0, 1) and name == rest.columns[0] and name != "y"
        by_one = column.diff().iloc[1:].abs().eq(1).all() and column.is_unique
        return by_one and (from_start or name.lower() in _COUNTER_NAMES)

    counters = [n for n in map(str, numbers) if numbers.shape[1] > 1 and counts_rows(n)]
    if counters:
        notes.append(f"left out the row counter {', '.join(map(repr, counters))}")
    if others := [n for n in rest if n not in numbers]:
        notes.append(f"text or empty columns are no series: {', '.join(map(repr, others))}")
    if numbers.shape[1] == len(counters):
        raise ValueError(f"there is no column of numbers to forecast among {list(rest)}")
    return numbers.drop(columns=counters)
