"""A year in each row with its months across (NASA GISS, NOAA), or a day with its hours across."""

import re

import numpy as np
import pandas as pd

from kanops.forecast.reading.header import MOST_TITLE_ROWS
from kanops.forecast.reading.months_and_years import holds_years, month_numbers
from kanops.forecast.reading.options import ReadOptions

_CLOCK = re.compile(r"\d\d?:\d\d(:00)?")
_LEAST_CLOCKS = 6  # Fewer times of day may be the names of series.
_LEAST_CLOCK_SHARE = 0.7  # The rest of such a header names the date, labels and totals.


def _melt(
    table: pd.DataFrame, kept: list[str], unit: str, periods: dict[str, object]
) -> pd.DataFrame:
    long = table[kept].iloc[np.arange(len(table)).repeat(len(periods))]
    long = long.set_axis(pd.RangeIndex(1, len(long) + 1))
    values = table[list(periods)].to_numpy().ravel()
    return long.assign(**{unit: list(periods.values()) * len(table), "value": values})


def _label_columns(
    table: pd.DataFrame, periods: dict[str, object], notes: list[str], what: str
) -> list[str]:
    """Columns before the periods say whose they are. Those after them are summaries."""
    names = list(map(str, table))
    first = names.index(next(iter(periods)))
    rest = [name for name in names[first:] if name not in periods]
    note = f"{what} run across the columns; a line's number below counts the values"
    if rest:
        note += f". Left out the summaries {', '.join(map(repr, rest))}"
    notes.append(f"{note} (--layout plain overrides that)")
    return names[:first]


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    if cells.shape[1] <= _LEAST_CLOCKS:
        return None
    for line, row in cells.iloc[:MOST_TITLE_ROWS].iterrows():
        clocks = {str(cell) for cell in row if _CLOCK.fullmatch(str(cell))}
        if len(clocks) > _LEAST_CLOCK_SHARE * len(row) and not re.search(r"\d", str(row.iloc[0])):
            return cells, int(str(line))
    return None


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    names = list(map(str, table))
    clocks: dict[str, object] = {name: name for name in names if _CLOCK.fullmatch(name)}
    if len(clocks) >= _LEAST_CLOCKS and names[0] not in clocks:
        return _melt(table, _label_columns(table, clocks, notes, "times of day"), "time", clocks)
    numbers = month_numbers(pd.Series(names, names)).dropna()
    months: dict[str, object] = {str(name): int(number) for name, number in numbers.items()}
    if options.layout == "months":
        months = dict(zip(names[1:13], range(1, 13), strict=False))
    elif list(months.values()) != list(range(1, 13)):
        return None
    before_months = names[: names.index(next(iter(months), names[0]))]
    year = next((name for name in before_months if holds_years(table[name])), None)
    if year is None or len(months) < 12:
        if options.layout:
            raise ValueError("--layout months needs a column of years, and then twelve of values")
        return None
    long = _melt(table, _label_columns(table, months, notes, "months"), "month", months)
    return long.rename(columns={year: "year"})
