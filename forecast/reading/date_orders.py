"""Dates of three parts: whether the day, the month or the year comes first."""

import numpy as np
import pandas as pd

from kanops.forecast.reading.months_and_years import MONTHS, from_parts
from kanops.forecast.reading.refusal import Refusal, Remedy

# For each order, the places of the year, the month and the day.
_PLACES = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}
_THREE_PARTS = r"(\d+|[a-z]{3})[a-z]*\W*?[^\da-z]+(\d+|[a-z]{3})[a-z]*[^\da-z]+(\d+)"

_LATEST_SHORT_YEAR = 2068  # As in POSIX, 69 is 1969.
_SHORTEST_MONTH = 28
_DAYS_PER_MONTH = 30.4
_LONG_WEEKEND = 4  # Among daily dates, a step of up to so many days is still regular.


def expand_short_years(year: pd.Series) -> pd.Series:
    """Two-digit years run on without a jump, and do not end far in the future."""
    is_short = year < 100
    short = np.unique(year[is_short])
    if not len(short):
        return year
    gaps = np.diff(short, append=short[0] + 100)
    earliest = short[(gaps.argmax() + 1) % len(short)]
    full = year.where(year >= earliest, year + 100) + 2000
    if full[is_short].max() > _LATEST_SHORT_YEAR:
        full -= 100
    return year.where(~is_short, full)


def _irregularity(dates: pd.Series) -> float:
    """Returns the share of steps that differ from the usual one, counting all months as alike."""
    days = np.diff(np.unique(dates.dropna())) / np.timedelta64(1, "D")
    if not len(days):
        return 0.0
    steps = np.where(days >= _SHORTEST_MONTH, np.round(days / _DAYS_PER_MONTH) * 30, days)
    usual = np.median(steps)
    is_irregular = steps != usual
    if usual == 1:
        is_irregular &= steps > _LONG_WEEKEND
    return float(np.mean(is_irregular))


def _to_number(word: object) -> object:
    return MONTHS.index(word) + 1 if word in MONTHS else word


def parse_three_parts(text: pd.Series, name: str, order: str | None, notes: list[str]) -> pd.Series:
    """With no `order`, it takes the one that reads the most dates and spaces them most evenly."""
    words = text.str.extract(_THREE_PARTS)
    numbers = words.apply(lambda column: pd.to_numeric(column.map(_to_number), errors="coerce"))
    # A four-digit year or a month's name fixes a cell's order, whatever the other cells have.
    fixed_orders = np.select(
        [numbers[0] > 999, words[0].isin(MONTHS), words[1].isin(MONTHS)],
        ["ymd", "mdy", "dmy"],
        default="",
    )

    def read(usual: str) -> pd.Series:
        places = np.array([_PLACES[own or usual] for own in fixed_orders]).reshape(-1, 3)
        parts = pd.DataFrame(np.take_along_axis(numbers.to_numpy(float), places, 1), text.index)
        return from_parts(expand_short_years(parts[0]), parts[1], parts[2])

    if order or (fixed_orders != "").all():
        return read(order or "ymd")
    readings = {candidate: read(candidate) for candidate in ("dmy", "mdy", "ymd")}
    most = max(dates.count() for dates in readings.values())
    irregularity = {o: _irregularity(d) for o, d in readings.items() if d.count() == most}
    chosen = min(irregularity, key=irregularity.__getitem__)
    is_tied = irregularity.get("dmy") == irregularity.get("mdy") == irregularity[chosen]
    if is_tied and not readings["dmy"].equals(readings["mdy"]):
        example = text[readings["dmy"] != readings["mdy"]].iloc[0]
        raise Refusal(
            f"column {name!r}: {example!r} could be day-first or month-first",
            Remedy({"date_order": "dmy"}, "if the day comes first"),
            Remedy({"date_order": "mdy"}, "if the month comes first"),
        )
    note = f"read dates in the order {chosen}"
    if len(irregularity) > 1:
        note += ", which spaces them evenly (--date-order overrides that)"
    notes.append(note)
    return readings[chosen]
