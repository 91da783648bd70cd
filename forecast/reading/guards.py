"""The last line of defence against a layout that no recogniser knows: never forecast a calendar."""

import re
from typing import Any

import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import DATE_LIKE, YEAR, holds_years, month_numbers
from kanops.forecast.reading.timecolumn import as_numbers

_CLOCK = re.compile(
    r"\d\d?:\d\d.*|\d{4} ?(utc|gmt|z)|(h|he|hr|hour)[ _]?\d\d?|\d\d? ?(h|am|pm)", re.IGNORECASE
)


def _is_calendar(column: pd.Series) -> bool:
    if month_numbers(column.iloc[:200]).notna().mean() > 0.8:
        return True
    steps = as_numbers(column).diff().dropna()
    in_order = steps.between(0, 1).mean() > 0.95 or steps.between(-1, 0).mean() > 0.95
    return holds_years(column, whole=False) and in_order and bool(steps.any())


def refuse_calendars(table: pd.DataFrame, options: ReadOptions) -> None:
    """For a table in which no time was found."""
    if options.time_column or table.shape[1] < 2:
        return
    names = pd.Series(list(map(str, table)))
    dated = (
        names.str.fullmatch(f"{YEAR}|{DATE_LIKE.pattern}", case=False)
        | month_numbers(names).notna()
    )
    found = "the header" if dated.mean() > 0.5 and dated.sum() > 2 else None
    way = "Put the times in one column, as 2024-01-31"
    if name := next((n for n in names[:20] if _is_calendar(table[n])), None):
        found = f"column {name!r}"
        if holds_years(table[name]) and table[name].is_unique:
            way = f"Pass --time-column {name!r}"
    if found:
        raise ValueError(
            f"{found} looks like a calendar, but no time could be read. {way}, or pass "
            "--time-column none to use the rows in order"
        )


def refuse_periods_as_series(names: list[Any], yearly: bool, options: ReadOptions) -> None:
    if options.layout:
        return
    labels = pd.Series(names, dtype=object).astype(str)
    if len(labels) > 5 and labels.str.fullmatch(_CLOCK).mean() > 0.8:
        way = "the series' names look like times of day. Join them to the dates in one column"
    elif yearly and len(labels) > 5 and month_numbers(labels).notna().mean() > 0.8:
        way = "the series' names look like months. Join them to the years in one column"
    elif (
        yearly
        and len(labels) in (12, 13)
        and labels[:12].str.fullmatch(r"(column |m)?\d\d?", case=False).all()
    ):
        way = "each year has twelve values. If they are its months, pass --layout months"
    else:
        return
    raise ValueError(f"{way}; or pass --layout plain to keep them as separate series")
