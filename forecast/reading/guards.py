"""The last line of defence against a layout that no recogniser knows: never forecast a calendar."""

import re
from typing import Any

import pandas as pd

from kanops.forecast.reading.dates import DATE_LIKE
from kanops.forecast.reading.months_and_years import YEAR, holds_years, month_numbers
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.refusal import Refusal, Remedy
from kanops.forecast.reading.sampling import SAMPLE_ROWS, mostly
from kanops.forecast.reading.time_column import ROWS_IN_ORDER, as_numbers

_CLOCK = re.compile(
    r"\d\d?:\d\d.*|\d{4} ?(utc|gmt|z)|(h|he|hr|hour)[ _]?\d\d?|\d\d? ?(h|am|pm)", re.IGNORECASE
)

# Labels are months or times of day if this share looks so. A few may be totals.
_LEAST_LABEL_SHARE = 0.8
_LEAST_LABELS = 6  # Fewer could be people called April, May and June.
_LEAST_DATED_NAMES = 3
_LEAST_ORDERED_SHARE = 0.95
_SEARCHED_COLUMNS = 20  # A calendar stands at the left of a table.


def _are_months(labels: pd.Series) -> bool:
    return bool(month_numbers(labels).notna().mean() > _LEAST_LABEL_SHARE)


def _is_calendar(column: pd.Series) -> bool:
    if _are_months(column.iloc[:SAMPLE_ROWS]):
        return True
    steps = as_numbers(column).diff().dropna()
    rises = steps.between(0, 1).mean() > _LEAST_ORDERED_SHARE
    falls = steps.between(-1, 0).mean() > _LEAST_ORDERED_SHARE
    return holds_years(column, whole=False) and (rises or falls) and bool(steps.any())


def refuse_calendars(table: pd.DataFrame, options: ReadOptions) -> None:
    """Checks a table in which no time was found."""
    if options.time_column or table.shape[1] < 2:
        return
    names = pd.Series(list(map(str, table)))
    is_dated = names.str.fullmatch(f"{YEAR}|{DATE_LIKE.pattern}", case=False)
    is_dated |= month_numbers(names).notna()
    remedies = [ROWS_IN_ORDER]
    if name := next((n for n in names[:_SEARCHED_COLUMNS] if _is_calendar(table[n])), None):
        culprit = f"column {name!r}"
        if holds_years(table[name]) and table[name].is_unique:
            remedies.insert(0, Remedy({"time_column": name}, "if it holds the years"))
    elif mostly(is_dated) and is_dated.sum() >= _LEAST_DATED_NAMES:
        culprit = "the header"
    else:
        return
    raise Refusal(
        f"{culprit} looks like a calendar, but no time could be read. Put the times in one "
        "column, as 2024-01-31",
        *remedies,
    )


def refuse_periods_as_series(names: list[Any], yearly: bool, options: ReadOptions) -> None:
    if options.layout or len(names) < _LEAST_LABELS:
        return
    labels = pd.Series(names, dtype=object).astype(str)
    are_numbered = labels[:12].str.fullmatch(r"(column |m)?\d\d?", case=False).all()
    remedies = [Remedy({"layout": "plain"}, "to keep them as separate series")]
    if labels.str.fullmatch(_CLOCK).mean() > _LEAST_LABEL_SHARE:
        cause = "the series' names look like times of day. Join them to the dates in one column"
    elif yearly and _are_months(labels):
        cause = "the series' names look like months. Join them to the years in one column"
    elif yearly and len(labels) in (12, 13) and are_numbered:  # A thirteenth is the year's total.
        cause = "each year has twelve values"
        remedies.insert(0, Remedy({"layout": "months"}, "if they are its months"))
    else:
        return
    raise Refusal(cause, *remedies)
