"""Finding the column, or the columns, that say when each row is."""

import re

import pandas as pd

from kanops.forecast.reading.dates import CLOCK, DATE_LIKE, parse_dates, time_of_day
from kanops.forecast.reading.months_and_years import PLAUSIBLE_YEARS, from_parts, month_numbers
from kanops.forecast.reading.numbers import MISSING
from kanops.forecast.reading.numeric_dates import holds_packed_dates, parse_numeric_dates
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.refusal import Refusal, Remedy
from kanops.forecast.reading.sampling import mostly, spread_sample

ROWS_IN_ORDER = Remedy({"time_column": "none"}, "to take the rows as consecutive steps")

_TIME_NAME = re.compile(
    r"ds|t|dt|(.*[_ ])?(date|datum|fecha|time|timestamp|datetime"
    r"|zeit|epoch|period|step|month|year|day|week)([_ (].*)?"
)
_UNITS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mo", "monat"),
    "day": ("day", "dy", "tag"),
    "hour": ("hour", "hr", "hh", "he", "hour ending", "hour_ending", "stunde"),
    "minute": ("minute",),
}
_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "heure", "hora")
_LAST_HOUR = 25  # The day on which the clocks go back has so many.

# Numbers are evenly spaced if this share of their steps is within 1% of the usual one. That allows
# for weekends. They are in order if this share of the rows go one way.
_STEP_TOLERANCE = 0.01
_LEAST_EVEN_SHARE = 0.6
_LEAST_ORDERED_SHARE = 0.9


def find_time(
    table: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.Series | None, list[str]]:
    """Returns each row's time or step number (null where unreadable), and the columns used."""
    name = options.time_column
    if name is not None and name not in table:
        if name == "none":
            return None, []
        raise ValueError(f"there is no time column {name!r}; the columns are {list(table)}")
    name = name or _find_date_column(table, notes)
    if name is not None:
        found = _parse_column(table[name], options, notes), [name]
    elif (in_numbers := _find_time_in_numbers(table, options, notes)) is not None:
        found = in_numbers
    else:
        _refuse_unread_dates(table)
        return None, []
    time, used = found
    if time.dtype.kind == "M":
        time = _add_time_of_day(table, time, used, notes)
        if len(used) > 1:
            notes.append(f"joined the columns {', '.join(used)} into one time")
        used += _find_calendar_copies(table, time, used, notes)
    return time, used


def _find_time_in_numbers(
    table: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.Series, list[str]] | None:
    """Goes by the columns' names, unless a column of packed dates tells more."""
    found = _from_unit_columns(table)
    if found is None and (name := _find_numeric_time_column(table)):
        found = _parse_column(table[name], options, notes), [name]
    packed = max(_find_packed_date_columns(table), key=lambda n: table[n].nunique(), default=None)
    if packed is None or table.shape[1] < 2:
        return found
    if found and found[0].dtype.kind == "M" and found[0].nunique() >= table[packed].nunique():
        return found
    return _parse_column(table[packed], options, notes), [packed]


def _find_packed_date_columns(table: pd.DataFrame) -> list[str]:
    # The first rows rule out most columns quickly.
    firsts = [
        n for n in map(str, table) if (as_numbers(table[n].head()) > PLAUSIBLE_YEARS[0]).any()
    ]
    return [name for name in firsts if holds_packed_dates(as_numbers(table[name]))]


def _sample_text(column: pd.Series) -> pd.Series:
    text = spread_sample(column).dropna().astype(str).str.strip().str.lower()
    return text[~text.isin(MISSING)]


def holds_dates(column: pd.Series) -> bool:
    text = _sample_text(column)
    is_date = text.str.extract(f"^{DATE_LIKE.pattern}$")["date"].notna()
    # An invoice number such as 42-65-5107 has the shape of a date, and no day or month.
    parts = text.str.extract(r"^(\d+)\D(\d+)\D(\d+)").astype(float)
    is_impossible = (parts > 31).sum(axis=1) > 1
    return column.dtype.kind == "M" or mostly(is_date & ~is_impossible)


def as_numbers(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(str).str.strip().str.replace(",", ".")
    return pd.to_numeric(column, errors="coerce").astype(float)


def unit_columns(table: pd.DataFrame) -> dict[str, str]:
    """Returns the column that is named after each unit of the calendar, where there is one."""
    return {
        unit: str(name)
        for unit, names in _UNITS.items()
        for name in table
        if str(name).lower() in names
    }


def _find_date_column(table: pd.DataFrame, notes: list[str]) -> str | None:
    dated = [str(name) for name in table if holds_dates(table[name])]
    name = "ds" if "ds" in table else max(dated, key=lambda n: table[n].nunique(), default=None)
    if len(dated) > 1:
        notes.append(f"took {name!r} as the time column (--time-column overrides that)")
    return name


def _from_unit_columns(table: pd.DataFrame) -> tuple[pd.Series, list[str]] | None:
    units = unit_columns(table)
    if "year" not in units:
        return None
    year = as_numbers(table[units["year"]])
    carries_its_months = (year % 1 > 0).any()
    if not mostly(year.between(*PLAUSIBLE_YEARS)) or carries_its_months:
        return None
    month: pd.Series | int = 1
    if "month" in units:
        names = table[units["month"]].astype(str)
        month = as_numbers(names).fillna(month_numbers(names)).fillna(month_numbers(names.str[:3]))
    elif "quarter" in units:
        month = 3 * as_numbers(table[units["quarter"]].astype(str).str.lstrip("Qq")) - 2
    day = as_numbers(table[units["day"]]) if "day" in units else 1
    used = [units[unit] for unit in ("year", "quarter", "month", "day") if unit in units]
    return from_parts(year, month, day), used


def _find_numeric_time_column(table: pd.DataFrame) -> str | None:
    if table.shape[1] > 1:
        for place, name in enumerate(map(str, table)):
            if _is_numeric_time(name, table[name], is_first=place == 0):
                return name
    return None


def _is_numeric_time(name: str, column: pd.Series, is_first: bool) -> bool:
    """A measurement may be called "time" or "T". A time column is in order, or evenly spaced."""
    values = as_numbers(column).dropna()
    steps = values.drop_duplicates().sort_values().diff().dropna()
    if len(values) < len(column) / 2 or len(steps) < 2:
        return False
    is_even = ((steps / steps.median() - 1).abs() < _STEP_TOLERANCE).mean() > _LEAST_EVEN_SHARE
    could_be_dates = values.min() > PLAUSIBLE_YEARS[0]
    if not _TIME_NAME.fullmatch(name.lower()):  # A first column of dates may have no name.
        return is_first and name == "column 1" and is_even and values.is_unique and could_be_dates
    if name == "ds":
        return True
    is_ordered = max((values.diff() > 0).mean(), (values.diff() < 0).mean()) > _LEAST_ORDERED_SHARE
    if is_even:
        return is_ordered or values.is_unique or could_be_dates
    return is_ordered and could_be_dates


def _parse_column(column: pd.Series, options: ReadOptions, notes: list[str]) -> pd.Series:
    if column.dtype.kind == "M":
        return column
    if holds_dates(column):
        return parse_dates(column, options, notes)
    values = as_numbers(column)
    if not values.count():
        return values
    dates = parse_numeric_dates(values, str(column.name).lower(), notes)
    return values if dates is None else dates


def _normalize_clock(column: pd.Series) -> pd.Series:
    text = column.astype(str).str.strip().str.lower()
    text = text.str.replace(r"^(\d\d):?(\d\d) ?(?:utc|gmt|z|h|hrs)$", r"\1:\2", regex=True)
    return text.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True)


def _add_time_of_day(
    table: pd.DataFrame, days: pd.Series, used: list[str], notes: list[str]
) -> pd.Series:
    """Adds a separate time or hour column to dates that repeat. It appends that to `used`."""
    has_own_time = (days.dropna() != days.dropna().dt.normalize()).any()
    if has_own_time or not days.duplicated().any():
        return days
    units = unit_columns(table)
    for name in [str(name) for name in table if name not in used]:
        if mostly(_normalize_clock(_sample_text(table[name])).str.fullmatch(CLOCK)):
            parts = _normalize_clock(table[name]).str.extract(f"^{CLOCK}$")
            used.append(name)
            return days + time_of_day(parts).where(parts["hour"].notna())
        if name == units.get("hour") or name.lower() in _CLOCK_NAMES:
            minutes = 60 * _parse_hours(table[name], notes)
            used.append(name)
            if "minute" in units:
                minutes += as_numbers(table[units["minute"]])
                used.append(units["minute"])
            return days + pd.to_timedelta(minutes.round(), unit="min")
    return days


def _parse_hours(column: pd.Series, notes: list[str]) -> pd.Series:
    hours = as_numbers(column)
    if hours.max() > _LAST_HOUR:  # They are written as hhmm.
        hours = hours // 100 + hours % 100 / 60
    elif hours.min() == 1 and hours.max() >= 24:
        notes.append("hours run from 1 to 24; each is stamped with its start")
        hours = hours - 1
    elif hours.max() < 1:  # They are a spreadsheet's fractions of a day.
        hours = hours * 24
    return hours.where(hours.between(0, _LAST_HOUR))


def _find_calendar_copies(
    table: pd.DataFrame, time: pd.Series, used: list[str], notes: list[str]
) -> list[str]:
    """Returns the columns that only repeat a part of the time, and so are no targets."""
    copies = [
        name
        for unit, name in unit_columns(table).items()
        if name not in used and mostly(as_numbers(table[name]) == getattr(time.dt, unit))
    ]
    copies += _find_packed_date_columns(table.drop(columns=[*used, *copies]))
    notes += [f"left out {name!r}, which only tells the time" for name in copies]
    return copies


def _refuse_unread_dates(table: pd.DataFrame) -> None:
    for name in map(str, table):
        text = _sample_text(table[name])
        if _TIME_NAME.fullmatch(name.lower()) and mostly(as_numbers(text).isna()):
            raise Refusal(
                f"column {name!r} looks like the time column, but {text.iloc[0]!r} is not a date "
                "that can be read. Write dates as 2024-01-31",
                ROWS_IN_ORDER,
            )
