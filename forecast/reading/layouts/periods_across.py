"""A year in each row with its months across (NASA GISS, NOAA), or a day with its hours across."""

import re

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import holds_years, month_numbers

_CLOCK = re.compile(r"\d\d?:\d\d(:00)?")


def _melted(
    table: pd.DataFrame, kept: list[str], unit: str, periods: dict[str, object]
) -> pd.DataFrame:
    long = table[kept].iloc[np.arange(len(table)).repeat(len(periods))]
    long = long.set_axis(pd.RangeIndex(1, len(long) + 1))
    values = table[list(periods)].to_numpy().ravel()
    return long.assign(**{unit: list(periods.values()) * len(table), "value": values})


def _labels(
    table: pd.DataFrame, periods: dict[str, object], notes: list[str], what: str
) -> list[str]:
    """Columns before the periods say whose they are. Those after them are summaries."""
    names = list(map(str, table))
    first = names.index(next(iter(periods)))
    rest = [name for name in names[first:] if name not in periods]
    notes.append(
        f"{what} run across the columns; a line's number below counts the values"
        + f". Left out the summaries {', '.join(map(repr, rest))}" * bool(rest)
        + " (--layout plain overrides that)"
    )
    return names[:first]


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    for line, row in cells.iloc[: 30 * (cells.shape[1] > 6)].iterrows():
        clocks = {str(cell) for cell in row if _CLOCK.fullmatch(str(cell))}
        if len(clocks) > 0.7 * len(row) and not re.search(r"\d", str(row.iloc[0])):
            return cells, int(str(line))
    return None


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    names = list(map(str, table))
    clocks: dict[str, object] = {name: name for name in names if _CLOCK.fullmatch(name)}
    if len(clocks) >= 6 and names[0] not in clocks:
        return _melted(table, _labels(table, clocks, notes, "times of day"), "time", clocks)
    numbers = month_numbers(pd.Series(names, names)).dropna()
    months: dict[str, object] = {str(name): int(number) for name, number in numbers.items()}
    if options.layout == "months":
        months = dict(zip(names[1:13], range(1, 13), strict=False))
    elif list(months.values()) != list(range(1, 13)):
        return None
    year = next(
        (n for n in names[: names.index(next(iter(months), names[0]))] if holds_years(table[n])),
        None,
    )
    if year is None or len(months) < 12:
        if options.layout:
            raise ValueError("--layout months needs a column of years, and then twelve of values")
        return None
    long = _melted(table, _labels(table, months, notes, "months"), "month", months)
    return long.rename(columns={year: "year"})
