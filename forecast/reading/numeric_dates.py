"""Times that are written as bare numbers."""

import re

import pandas as pd

from kanops.forecast.reading.months_and_years import PLAUSIBLE_YEARS, from_parts
from kanops.forecast.reading.sampling import mostly

_STRAY_SHARE = 0.02  # A column is judged without this share of its values at either end.

# A decimal year marks a month's start or its middle. These are how far off it may be, in months.
_MONTH_OFFSETS_AND_SLACK = ((0, 0.07), (0.5, 0.1))

# A period's number may follow its year, as in 1990.4, 1990.12 or 199052. These are the periods in a
# year, and the factor that makes the decimals whole.
_WEEKS = 53
_PERIODS_AND_FACTORS = ((12, 100), (4, 10), (_WEEKS, 100))
_ROUNDING = 1e-6  # A float holds 1990.12 far more closely than this.
_LEAST_PACKED_DATES = 5  # Fewer numbers could all be valid dates by chance.

# As spreadsheet dates, the first range is 1927 to 2119, and the second what pandas can hold.
_PLAUSIBLE_SERIALS = (10_000, 80_000)
_SUPPORTED_SERIALS = (1, 130_000)
_SERIAL_ROUNDING = pd.Timedelta("5s")  # Four decimals of a day are off by up to this.

# As Unix time, the range is 1973 to 2128, and the limit is near the last time that pandas can hold.
_PLAUSIBLE_SECONDS = (1e8, 5e9)
_LAST_SECOND = 9e9
_UNIX_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def parse_numeric_dates(values: pd.Series, name: str, notes: list[str]) -> pd.Series | None:
    """Reads years, yyyymm, yyyymmdd[hh[mm[ss]]], serial days or Unix time. Otherwise gives None."""
    low, high = values.quantile([_STRAY_SHARE, 1 - _STRAY_SHARE], interpolation="nearest")
    are_whole = (values.dropna() % 1 == 0).all()
    counts_steps = re.search("step|index|^t$", name)
    if PLAUSIBLE_YEARS[0] <= low <= high <= PLAUSIBLE_YEARS[1]:
        if not are_whole:
            numbered = _from_numbered_periods(values)
            return _from_decimal_years(values) if numbered is None else numbered
        return None if counts_steps or "period" in name else from_parts(values, 1, 1)
    if are_whole and (dates := _from_packed_digits(values, low)) is not None:
        return dates
    if _PLAUSIBLE_SERIALS[0] <= low <= high < _PLAUSIBLE_SERIALS[1] and not counts_steps:
        notes.append("read the time column as spreadsheet serial dates")
        return _from_serial_days(values)
    for unit, per_second in _UNIX_UNITS.items():
        if _PLAUSIBLE_SECONDS[0] <= low / per_second <= high / per_second < _PLAUSIBLE_SECONDS[1]:
            notes.append(f"read the time column as Unix time in {unit}, UTC")
            seconds = values / per_second
            return pd.to_datetime((seconds * 1e3).round().where(seconds < _LAST_SECOND), unit="ms")
    return None


def holds_packed_dates(values: pd.Series) -> bool:
    """Whether every one is a valid date such as 20240131 or 1990.12, as no measurement would be."""
    values = values.dropna()
    if values.nunique() < _LEAST_PACKED_DATES:
        return False
    if values.between(*PLAUSIBLE_YEARS).all():
        return _from_numbered_periods(values) is not None
    dates = _from_packed_digits(values, values.min()) if (values % 1 == 0).all() else None
    return dates is not None and bool(dates.notna().all())


def _from_numbered_periods(values: pd.Series) -> pd.Series | None:
    """Reads 1990.01 as January and 1990.1 as October, or likewise quarters or weeks."""
    year = values // 1
    for periods, factor in _PERIODS_AND_FACTORS:
        decimals = (values - year) * factor
        number = decimals.round()
        is_valid = ((decimals - number).abs() < _ROUNDING) & number.between(1, periods)
        if not is_valid[values.notna()].all():
            continue
        if not mostly((periods * year + number).drop_duplicates().sort_values().diff() == 1):
            continue
        if periods != _WEEKS:
            return from_parts(year, (number - 1) * (12 // periods) + 1, 1)
        mondays = (100 * year + number).map("{:.0f}1".format)  # 1 is Monday in an ISO week.
        return pd.to_datetime(mondays, format="%G%V%u", errors="coerce")
    return None


def _from_decimal_years(values: pd.Series) -> pd.Series | None:
    if (values.dropna() % 1 == 0.5).all():  # These are the middles of whole years.
        return from_parts(values // 1, 1, 1)
    for offset, slack in _MONTH_OFFSETS_AND_SLACK:
        months = values * 12 - offset
        nearest = months.round()
        if ((months - nearest).dropna().abs() < slack).all():
            return from_parts(nearest // 12, nearest % 12 + 1, 1)
    return None


def _from_packed_digits(values: pd.Series, low: float) -> pd.Series | None:
    digits = len(f"{low:.0f}")
    if digits not in (6, 8, 10, 12, 14):
        return None
    if not PLAUSIBLE_YEARS[0] <= low // 10 ** (digits - 4) <= PLAUSIBLE_YEARS[1]:
        return None
    pattern = "%Y%m%d%H%M%S"[: digits - 2]
    dates = pd.to_datetime(values.map("{:.0f}".format), format=pattern, errors="coerce")
    if dates.count() >= (1 - _STRAY_SHARE) * values.count():
        return dates
    return _from_numbered_periods(values / 100) if digits == 6 else None


def _from_serial_days(values: pd.Series) -> pd.Series:
    days = values.where(values.between(*_SUPPORTED_SERIALS))
    dates = pd.to_datetime(days, unit="D", origin="1899-12-30")
    minutes = dates.dt.round("min")
    are_minutes = ((dates - minutes).abs().dropna() <= _SERIAL_ROUNDING).all()
    if are_minutes and minutes.nunique() == dates.nunique():
        return minutes
    return dates.dt.round("s")
