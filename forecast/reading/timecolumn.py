"""Finding the column, or the columns, that say when each row is."""

import re

import pandas as pd

from kanops.forecast.reading import stamps
from kanops.forecast.reading.numbers import MISSING
from kanops.forecast.reading.options import ReadOptions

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


def _sample(column: pd.Series) -> pd.Series:
    text = column.iloc[:: len(column) // 200 + 1].dropna().astype(str).str.strip().str.lower()
    return text[~text.isin(MISSING)]


def _mostly(flags: pd.Series) -> bool:
    return len(flags) > 0 and flags.mean() > 0.5


def holds_dates(column: pd.Series) -> bool:
    text = _sample(column)
    dates = text.str.extract(f"^{stamps.DATE_LIKE.pattern}$")["date"].notna()
    grouped_number = text.str.fullmatch(r"\d{1,3}([ .,]\d{3})+([.,]\d+)?")
    # An invoice number such as 429-65-5107 has the shape of a date, and no day or month.
    parts = text.str.extract(r"^(\d+)\D(\d+)\D(\d+)").astype(float)
    impossible = (parts > 31).sum(axis=1) > 1
    return column.dtype.kind == "M" or _mostly(dates & ~grouped_number & ~impossible)


def _clock_text(column: pd.Series) -> pd.Series:
    text = column.astype(str).str.strip().str.lower()
    text = text.str.replace(r"^(\d\d):?(\d\d) ?(?:utc|gmt|z|h|hrs)$", r"\1:\2", regex=True)
    return text.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True)


def as_numbers(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(str).str.strip().str.replace(",", ".")
    return pd.to_numeric(column, errors="coerce").astype(float)


def unit_columns(table: pd.DataFrame) -> dict[str, str]:
    return {
        unit: str(name)
        for unit, names in _UNITS.items()
        for name in table
        if str(name).lower() in names
    }


def _from_units(table: pd.DataFrame, units: dict[str, str]) -> tuple[pd.Series, list[str]] | None:
    if "year" not in units or not _mostly(as_numbers(table[units["year"]]).between(1700, 2200)):
        return None
    if (as_numbers(table[units["year"]]) % 1 > 0).any():  # decimal years carry their months
        return None
    month: pd.Series | int = 1
    if "month" in units:
        names = table[units["month"]].astype(str)
        month = as_numbers(names).fillna(stamps.month_numbers(names))
        month = month.fillna(stamps.month_numbers(names.str[:3]))
    elif "quarter" in units:
        month = 3 * as_numbers(table[units["quarter"]].astype(str).str.lstrip("Qq")) - 2
    day = as_numbers(table[units["day"]]) if "day" in units else 1
    used = [units[u] for u in ("year", "quarter", "month", "day") if u in units]
    return stamps.from_parts(as_numbers(table[units["year"]]), month, day), used


def _add_clock(
    table: pd.DataFrame, days: pd.Series, used: list[str], notes: list[str]
) -> pd.Series:
    """Adds a separate time or hour column to dates that have no time of their own."""
    if (days.dropna() != days.dropna().dt.normalize()).any():
        return days
    units = unit_columns(table)
    for name in (str(n) for n in table if n not in used):
        if _mostly(_clock_text(_sample(table[name])).str.fullmatch(stamps.CLOCK)):
            parts = _clock_text(table[name]).str.extract(f"^{stamps.CLOCK}$")
            if days.duplicated().any():
                used.append(name)
                return days + stamps.time_of_day(parts).where(parts["hour"].notna())
        elif (
            name == units.get("hour") or name.lower() in _CLOCK_NAMES
        ) and days.duplicated().any():
            hours = as_numbers(table[name])
            if hours.max() > 25:  # as hhmm
                hours = hours // 100 + hours % 100 / 60
            elif hours.min() == 1 and hours.max() >= 24:
                notes.append("hours run from 1 to 24; each is stamped with its start")
                hours = hours - 1
            elif hours.max() < 1:  # a spreadsheet's fraction of a day
                hours = hours * 24
            minutes = as_numbers(table[units["minute"]]) if "minute" in units else 0
            used += [name, *([units["minute"]] if "minute" in units else [])]
            return days + pd.to_timedelta(
                (60 * hours.where(hours.between(0, 25)) + minutes).round(), unit="min"
            )
    return days


def _from_column(column: pd.Series, options: ReadOptions, notes: list[str]) -> pd.Series:
    if column.dtype.kind == "M":
        return column
    if holds_dates(column):
        return stamps.parse_stamps(column, options, notes)
    values = as_numbers(column)
    dated = (
        stamps.numeric_stamps(values, str(column.name).lower(), notes) if values.count() else None
    )
    return values if dated is None else dated


def _is_numeric_time(name: str, column: pd.Series, first: bool) -> bool:
    """A measurement may be called "time" or "T". A time column is in order, or evenly spaced."""
    values = as_numbers(column).dropna()
    steps = values.drop_duplicates().sort_values().diff().dropna()
    if len(values) < len(column) / 2 or len(steps) < 2:
        return False
    even = ((steps / steps.median() - 1).abs() < 0.01).mean() > 0.6
    if not _TIME_NAME.fullmatch(name.lower()):  # a first column of serial dates, whatever its name
        return first and name == "column 1" and even and values.is_unique and values.min() > 1700
    ordered = max((values.diff() > 0).mean(), (values.diff() < 0).mean()) > 0.9
    return (
        name == "ds"
        or (ordered and (even or values.min() > 1700))
        or (even and (values.is_unique or values.min() > 1700))
    )


def find_time(
    table: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.Series | None, list[str]]:
    """Each row's stamp or step number (null where unreadable), and the columns used."""
    name = options.time_column
    if name == "none" and name not in table:
        return None, []
    if name is not None and name not in table:
        raise ValueError(f"there is no time column {name!r}; the columns are {list(table)}")
    if name is None:
        dated = [str(n) for n in table if holds_dates(table[n])]
        name = "ds" if "ds" in table else max(dated, key=lambda n: table[n].nunique(), default=None)
        if len(dated) > 1:
            notes.append(f"took {name!r} as the time column (--time-column overrides that)")
    units = unit_columns(table)
    found = _from_units(table, units) if name is None else None
    if found is None and name is None:
        several = table.shape[1] > 1
        numeric = (
            n
            for k, n in enumerate(map(str, table))
            if several and _is_numeric_time(n, table[n], k == 0)
        )
        name = next(numeric, None)
    if name is not None:
        found = _from_column(table[name], options, notes), [name]
    if found is None:
        _refuse_unread_dates(table)
        return None, []
    time, used = found
    if time.dtype.kind == "M":
        time = _add_clock(table, time, used, notes)
        if len(used) > 1:
            notes.append(f"joined the columns {', '.join(used)} into one time")
        # Copies of the calendar are no targets.
        for unit, column in units.items():
            if (
                column not in used
                and (as_numbers(table[column]) == getattr(time.dt, unit)).mean() > 0.5
            ):
                used.append(column)
                notes.append(f"left out {column!r}, which repeats the time column")
    return time, used


def _refuse_unread_dates(table: pd.DataFrame) -> None:
    for name in map(str, table):
        text = _sample(table[name])
        if _TIME_NAME.fullmatch(name.lower()) and _mostly(as_numbers(text).isna()):
            raise ValueError(
                f"column {name!r} looks like the time column, but {text.iloc[0]!r} is not a date "
                "that can be read. Write dates as 2024-01-31, or pass --time-column none to use "
                "the rows in order"
            )
