"""Columns of dates and times, however they are spelt."""

import re
import zoneinfo
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from kanops.forecast.reading.date_orders import expand_short_years, parse_three_parts
from kanops.forecast.reading.months_and_years import MONTH, MONTHS, YEAR
from kanops.forecast.reading.options import ReadOptions

# No part of a date has three digits, so 1.135.124 and 935.124,50 are numbers.
_SHORT_PART = rf"(?:\d\d?(?:st|nd|rd|th)?|{MONTH})"
_PART = rf"(?:\d{{4}}|{_SHORT_PART})"
# The A of AEST and the M of MESZ are no part of "a.m.".
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])(?:\.?\s?m\.?)?(?![a-z]))?"
)
_DATE = (
    rf"{_PART}[-/.,\s年]+{_SHORT_PART}[-/.,\s月]+{_PART}日?"
    rf"|\d{{4}}(?:[-/ ]?[qmw]|[-/年])\d\d?月?|q\d[-/ ]\d{{4}}|\d\d?[-/]\d{{4}}"
    rf"|{MONTH}[-/,\s]+\d{{2,4}}|\d{{4}}[-/\s]+{MONTH}|\d{{8}}(?=[t\s]+\d\d?:)"
)
DATE_LIKE = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?(?:(?P<date>{_DATE})|(?=\d\d?:))"
    rf"(?:[t,_\s]*{CLOCK}\s*(?P<zone>z|(?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?|[a-z]{{3,4}})?)?",
    re.IGNORECASE,
)
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "wet": 0, "west": 1, "mez": 1, "mesz": 2,
    "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_ISO_DATE = rf"{YEAR}-\d\d-\d\d([ t]([01]\d|2[0-3]):\d\d(:\d\d)?)?"
_INTERVAL = re.compile(
    r"(.{8,}?)(?: \([A-Z/]+\))?(?: [-–] | to |/(?=\d{4}-))(.+?)(?: \([A-Z/]+\))?"
)
_LONGEST_INTERVAL = 89  # Two dates with their zones have fewer characters. The search is slow.

# "Jan 05" is a day, and not a year, if each month has more than so many such numbers.
_MOST_YEARS_PER_MONTH = 3


def interval_start(cell: object) -> str | None:
    if not isinstance(cell, str) or len(cell) > _LONGEST_INTERVAL:
        return None
    found = _INTERVAL.fullmatch(cell)
    return found[1] if found and all(map(DATE_LIKE.fullmatch, found.groups())) else None


def _period_start(text: str) -> pd.Timestamp:
    """Reads a year with a month, a quarter or an ISO week."""
    month = next((n + 1 for n, name in enumerate(MONTHS) if name in text), None)
    digits = sorted(re.findall(r"\d+", text), key=len)
    year = int(digits[-1])
    if "w" in text:
        return pd.Timestamp.fromisocalendar(year, int(digits[0]), 1)
    if month is None:
        month = 3 * int(digits[0]) - 2 if "q" in text else int(digits[0])
    return pd.Timestamp(year, month, 1).as_unit("ns")


def _parse_days(text: pd.Series, name: str, order: str | None, notes: list[str]) -> pd.Series:
    codes, distinct = pd.factorize(text.fillna(""))
    cells = pd.Series(distinct).str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    has_three_parts = cells.str.count(rf"\d+|{MONTH}") == 3
    dates = pd.Series(pd.NaT, cells.index, dtype="datetime64[ns]")
    if has_three_parts.any():
        dates[has_three_parts] = parse_three_parts(cells[has_three_parts], name, order, notes)
    periods = cells[~has_three_parts & (cells != "")]
    short = periods.str.extract(rf"^(?P<month>{MONTH})\W+(?P<number>\d\d)$").dropna()
    if len(short):
        months = short["month"].nunique()
        numbers = short["number"].astype(int)
        has_many_numbers = numbers.nunique() > _MOST_YEARS_PER_MONTH * months
        if has_many_numbers and months < 12 and numbers.between(1, 31).all():
            raise ValueError(
                f"column {name!r}: dates such as {periods.iloc[0]!r} have no year; add it"
            )
        periods[short.index] = short["month"] + " " + expand_short_years(numbers).astype(str)
    for index, cell in periods.items():
        try:
            dates[index] = _period_start(cell)
        except ValueError:
            continue  # The caller reports it, with its line.
    return pd.Series(dates.to_numpy()[codes], text.index)


def time_of_day(parts: pd.DataFrame) -> pd.Series:
    """Reads the groups of CLOCK. 24:00 is the next midnight, and an impossible time is NaT."""
    hour, minute = (parts[n].astype(float).fillna(0) for n in ("hour", "minute"))
    second = parts["second"].fillna("0").astype(str).str.replace(",", ".").astype(float)
    is_possible = (hour <= 24) & (minute < 60) & (second < 61)
    is_possible &= ~((parts["half"] == "a") & (hour > 12))
    hour = hour.where(parts["half"].isna(), hour % 12 + 12 * (parts["half"] == "p"))
    seconds = (3600 * hour + 60 * minute + second).where(is_possible)
    return pd.to_timedelta(seconds, unit="s").dt.round("us")


def _offset_minutes(zone: str) -> float:
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return (60 * int(match[2]) + int(match[3] or 0)) * (1 if match[1] == "+" else -1)
    return 60 * _ZONE_HOURS.get(zone, np.nan)


def parse_dates(column: pd.Series, options: ReadOptions, notes: list[str]) -> pd.Series:
    """Gives NaT where a cell is no date. Times with several UTC offsets keep their true spacing."""
    name = str(column.name)
    text = column.astype(str).str.strip().str.lower()
    if text.str.fullmatch(_ISO_DATE).all():
        return pd.to_datetime(text.str.upper(), format="ISO8601", errors="coerce")
    parts = text.str.extract(f"^{DATE_LIKE.pattern}$")
    stamps = _parse_days(parts["date"], name, options.date_order, notes) + time_of_day(parts)
    zones = parts["zone"][stamps.notna()]
    if zones.isna().all():
        return stamps
    minutes_of = {zone: _offset_minutes(zone) for zone in zones.dropna().unique()}
    offsets = zones.map(minutes_of).astype(float)
    if zones.nunique(dropna=False) == 1 and offsets.isna().all():
        notes.append(f"ignored the unknown time zone {zones.iloc[0].upper()}")
        return stamps
    if offsets.isna().any():
        line = offsets.isna().idxmax()
        raise ValueError(
            f"line {line}: {column[line]!r} has no known UTC offset, but other rows have"
        )
    utc = (stamps - pd.to_timedelta(offsets, unit="min")).dt.tz_localize("UTC")
    if offsets.nunique() > 1 and not options.timezone:
        if (stamps.dropna().dt.normalize() == stamps.dropna()).all():
            return stamps  # The offset of whole days says nothing about their spacing.
        notes.append(
            "the UTC offset changes; times are given in the latest (--timezone names a zone)"
        )
    return utc.dt.tz_convert(timezone(timedelta(minutes=offsets[utc.idxmax()])))


def localize(stamps: pd.Series, zone: str, series: pd.Series) -> pd.Series:
    """Of a local time that occurs twice in a series, the first is summer time."""
    try:
        zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ValueError(
            f"--timezone must be a name such as Europe/Berlin, got {zone!r}"
        ) from error
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone)
    newest_first = stamps.iloc[0] > stamps.iloc[-1]
    later = pd.DataFrame({"stamp": stamps, "series": series}).duplicated(
        keep="last" if newest_first else "first"
    )
    return stamps.dt.tz_localize(zone, ambiguous=~later.to_numpy(), nonexistent="NaT")
