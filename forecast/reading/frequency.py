"""Inferring the timeline that a column of times lies on."""

import re
from datetime import timezone

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from kanops.forecast.reading.timeline import DAY, FIRST_WEEKDAY, LAST_WEEKDAY, MONTH_END, Timeline

_SPACING_OF_LETTER = {
    "B": ("weekday", 1),
    "D": ("day", 1),
    "W": ("day", 7),
    "M": ("month", 1),
    "Q": ("month", 3),
    "Y": ("month", 12),
    "A": ("month", 12),
}
_WEEKDAYS_FROM_EPOCH = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # 1970 began on Thursday.

_TYPICAL_QUANTILE = 0.25  # Missing rows only lengthen gaps, so a short one is the typical.
# Typical gaps from these many days on are days, months and years. Clocks wander, and a month's
# last working day moves.
_SHORTEST_DAY = 0.9
_SHORTEST_MONTH = 26
_SHORTEST_YEAR = 360
_STEADY_SHARE = 0.9  # If so many gaps are exactly, say, 36 hours, then they are not days.

# If fewer gaps than this share are equal, a logger's clock jitters. Its step is then rounded to the
# largest of hours, minutes, seconds and milliseconds that is this near.
_JITTER_SHARE = 0.3
_ROUND_UNITS = (3600 * 10**9, 60 * 10**9, 10**9, 10**6)
_ROUNDING_TOLERANCE = 0.05
_NEAR_ROUND_TIMES = 0.1  # Jittering times within this share of a step of round times mean those.

_LONGEST_BREAK = 3  # A weekend and a holiday move a month's first or last working day by so much.


def find_timeline(time: pd.Series, series: np.ndarray, alias: str | None) -> Timeline:
    """Returns the grid that most of the times lie on. `series` numbers each row's series."""
    if time.dtype.kind != "M":
        return _find_number_timeline(time, series)
    unit, size = _parse_alias(alias) if alias else _infer_spacing(time, series)
    zone = _zone_name(time)
    phases = Timeline(unit, zone=zone).units(time) % size
    anchor = _commonest(phases)
    if unit == "nanosecond":
        distance_to_round = np.median(np.minimum(phases, size - phases))
        if _is_rare(phases, anchor) and (alias or distance_to_round <= _NEAR_ROUND_TIMES * size):
            anchor = 0
        return Timeline(unit, size, anchor, zone=zone)

    local = time.dt.tz_localize(None)
    clocks = local.to_numpy("datetime64[ns]").astype(np.int64) % DAY
    clock = _commonest(clocks)
    day = _find_day_of_month(local) if unit == "month" else 1
    if alias:  # Rows that lie anywhere in their periods are stamped with the start.
        if _is_rare(clocks, clock):
            clock = 0
        if _is_rare(phases, anchor):
            anchor = _first_day_of_week(alias) if unit == "day" and size % 7 == 0 else 0
        if unit == "month" and 0 < day < MONTH_END and _is_rare(local.dt.day.to_numpy(), day):
            day = MONTH_END if re.search("[MQY]E", alias.upper()) else 1
    return Timeline(unit, size, anchor, day, clock, zone)


def _find_number_timeline(time: pd.Series, series: np.ndarray) -> Timeline:
    gaps = _gaps(time.to_numpy(float), series)
    if (time % 1 == 0).all():
        size = _commonest(gaps)
        return Timeline("number", size, _commonest(time.to_numpy() % size))
    size_without_noise = float(f"{np.median(gaps):.9g}")
    return Timeline("number", size_without_noise, float(time.min()))


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _is_rare(values: np.ndarray, value: int) -> bool:
    """Whether it is no more than half of them."""
    return bool(np.mean(values == value) <= 0.5)


def _gaps(units: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Returns the steps between each series' different times."""
    order = np.lexsort((units, series))
    gaps = np.diff(units[order])[np.diff(series[order]) == 0]
    if not (gaps > 0).any():
        raise ValueError("a series needs at least two different times")
    return gaps[gaps > 0]


def _zone_name(time: pd.Series) -> str | None:
    zone = time.dt.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or str(timezone(time.max().utcoffset()))


def _parse_alias(alias: str) -> tuple[str, int]:
    calendar = re.fullmatch(r"([1-9]\d*)?(?:B(?=[MQY]))?([BDWMQYA])[SE]?(-\w+)?", alias.upper())
    if calendar and not alias.endswith("ms"):
        unit, size = _SPACING_OF_LETTER[calendar[2]]
        return unit, size * int(calendar[1] or 1)
    try:
        if (size := to_offset(alias.lower()).nanos) > 0:
            return "nanosecond", size
    except ValueError:
        pass
    raise ValueError(f"--frequency must be like 15min, h, D, B, W, MS, QS or YS; got {alias!r}")


def _first_day_of_week(alias: str) -> int:
    """It is Monday, unless the alias names another."""
    named = alias.upper()[-3:]
    return _WEEKDAYS_FROM_EPOCH.index(named if named in _WEEKDAYS_FROM_EPOCH else "MON")


def _round_step(nanoseconds: float) -> int:
    for unit in _ROUND_UNITS:
        step = round(nanoseconds / unit) * unit
        if abs(step - nanoseconds) < _ROUNDING_TOLERANCE * nanoseconds:
            return step
    return round(nanoseconds)


def _infer_spacing(time: pd.Series, series: np.ndarray) -> tuple[str, int]:
    gaps = _gaps(Timeline("nanosecond").units(time), series)
    typical_days = float(np.quantile(gaps, _TYPICAL_QUANTILE, method="lower")) / DAY
    usual = _commonest(gaps)
    usual_share = np.mean(gaps == usual)
    if typical_days < _SHORTEST_DAY or (usual % DAY and usual_share > _STEADY_SHARE):
        if usual_share < _JITTER_SHARE:
            return "nanosecond", _round_step(float(np.median(gaps)))
        return "nanosecond", usual
    days = _gaps(Timeline("day").units(time), series)
    are_whole_weeks = not (days % 7).any()
    if typical_days > _SHORTEST_YEAR or (typical_days >= _SHORTEST_MONTH and not are_whole_weeks):
        return "month", _commonest(_gaps(Timeline("month").units(time), series))
    if _commonest(days) == 1 and _are_weekdays(time) and (days > 2).any():
        return "weekday", 1
    return "day", _commonest(days)


def _are_weekdays(time: pd.Series) -> bool:
    return bool((time.dt.day_of_week < 5).all())


def _find_day_of_month(local: pd.Series) -> int:
    days = local.dt.day
    moves = days.nunique() > 1
    is_near_end = moves and (local.dt.days_in_month - days <= _LONGEST_BREAK).all()
    is_at_end = local.dt.is_month_end.all()
    if _are_weekdays(local):
        if is_near_end and not is_at_end:
            return LAST_WEEKDAY
        if moves and days.max() <= 1 + _LONGEST_BREAK:
            return FIRST_WEEKDAY
    return MONTH_END if is_near_end or is_at_end else _commonest(days.to_numpy())
