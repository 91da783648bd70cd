"""The regular grid of times that a series lies on. Its points are numbered by integer steps."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

DAY = 86_400 * 10**9
_FIRST_WEEKDAY, _LAST_WEEKDAY = 0, 32  # of a month, as `Timeline.day`


@dataclass(frozen=True)
class Timeline:
    """Step s is `anchor + s * size` units after 1970, so two files of one series agree on it.

    Units: "number" (no calendar), "nanosecond", "day", "weekday" and "month". The last three are on
    the local clock, at `clock` nanoseconds past midnight; months are on `day` (31 for their end).
    """

    unit: str
    size: int | float = 1
    anchor: int | float = 0
    day: int = 1
    clock: int = 0
    zone: str | None = None

    @property
    def frequency(self) -> str | None:
        """As a pandas alias."""
        if self.unit == "number":
            return None
        size = int(self.size)
        if self.unit == "nanosecond":
            return to_offset(pd.Timedelta(size)).freqstr
        name = {"day": "D", "weekday": "B", "month": "ME" if self.day >= 31 else "MS"}[self.unit]
        if self.unit == "day" and size % 7 == 0:
            size, name = size // 7, "W-" + self.stamps(np.zeros(1, int))[0].day_name()[:3].upper()
        elif self.unit == "month" and size % 3 == 0:
            size, name = (
                (size // 12, "Y" + name[1]) if size % 12 == 0 else (size // 3, "Q" + name[1])
            )
        name = "B" * (self.day in (_FIRST_WEEKDAY, _LAST_WEEKDAY)) + name
        return name if size == 1 else f"{size}{name}"

    @property
    def seasons(self) -> list[int]:
        """The calendar's cycles, in steps."""
        cycles = {"nanosecond": [DAY, 7 * DAY], "day": [7, 365], "weekday": [5], "month": [12]}
        if self.unit == "day" and self.size == 7:
            return [52]
        return [
            int(c // self.size)
            for c in cycles.get(self.unit, [])
            if c % self.size == 0 and c > self.size
        ]

    def units(self, time: pd.Series) -> np.ndarray:
        if (self.unit == "number") != (time.dtype.kind != "M"):
            raise ValueError("one of the two series has dates and the other has none")
        if self.unit == "number":
            return time.to_numpy(float)
        if self.zone is None or self.unit != "nanosecond":
            time = time.dt.tz_localize(None)
        elif time.dt.tz is None:
            raise ValueError(f"the times have no zone, but those fitted on were in {self.zone}")
        moments = time.to_numpy("datetime64[ns]")
        if self.unit == "weekday":
            return np.busday_count("1970-01-01", moments.astype("datetime64[D]"))
        return moments.astype(f"datetime64[{_NUMPY_UNITS[self.unit]}]").astype(np.int64)

    def steps(self, time: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The nearest step of each time, and how many steps away that is."""
        whole, rest = np.divmod(self.units(time) - self.anchor, self.size)
        fraction = rest / self.size
        return (whole + (fraction > 0.5)).astype(np.int64), np.minimum(fraction, 1 - fraction)

    def stamps(self, steps: np.ndarray) -> pd.Index:
        units = self.anchor + steps * self.size
        if self.unit == "number":
            return pd.Index(units)
        if self.unit == "nanosecond":
            moments = pd.DatetimeIndex(units.astype("datetime64[ns]"))
            return (
                moments
                if self.zone is None
                else moments.tz_localize("UTC").tz_convert(_zone(self.zone))
            )
        if self.unit == "weekday":
            days = np.busday_offset(np.datetime64("1970-01-01"), units)
        elif self.unit == "month":
            first, following = (
                u.astype("datetime64[M]").astype("datetime64[D]") for u in (units, units + 1)
            )
            days = np.minimum(first + max(self.day, 1) - 1, following - 1)
            if self.day in (_FIRST_WEEKDAY, _LAST_WEEKDAY):
                days = np.busday_offset(days, 0, "backward" if self.day else "forward")
        else:
            days = units.astype("datetime64[D]")
        local = pd.DatetimeIndex(days).as_unit("ns") + pd.Timedelta(self.clock)
        if self.zone is None:
            return local
        return local.tz_localize(
            _zone(self.zone), ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
        )


_NUMPY_UNITS = {"nanosecond": "ns", "day": "D", "month": "M"}


def _zone(name: str) -> tzinfo | str:
    if match := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)", name):
        return timezone(int(match[1] + "1") * timedelta(hours=int(match[2]), minutes=int(match[3])))
    return name


def _zone_name(time: pd.Series) -> str | None:
    zone = time.dt.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or str(timezone(time.max().utcoffset()))


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _gaps(units: np.ndarray, series: np.ndarray) -> np.ndarray:
    order = np.lexsort((units, series))
    gaps = np.diff(units[order])[np.diff(series[order]) == 0]
    if not (gaps > 0).any():
        raise ValueError("a series needs at least two different times")
    return gaps[gaps > 0]


def _named_spacing(alias: str) -> tuple[str, int]:
    calendar = re.fullmatch(r"([1-9]\d*)?(?:B(?=[MQY]))?([BDWMQYA])[SE]?(-\w+)?", alias.upper())
    if calendar and not alias.endswith("ms"):
        months = {"M": 1, "Q": 3, "Y": 12, "A": 12}
        days = {"B": ("weekday", 1), "D": ("day", 1), "W": ("day", 7)}
        unit, size = days.get(calendar[2]) or ("month", months[calendar[2]])
        return unit, size * int(calendar[1] or 1)
    try:
        if (size := to_offset(alias.lower()).nanos) > 0:
            return "nanosecond", size
    except ValueError:
        pass
    raise ValueError(f"--frequency must be like 15min, h, D, B, W, MS, QS or YS; got {alias!r}")


def _rounded_step(nanoseconds: float) -> int:
    """In the largest of hours, minutes, seconds and milliseconds that is within 5% of it."""
    for unit in (3600 * 10**9, 60 * 10**9, 10**9, 10**6):
        step = round(nanoseconds / unit) * unit
        if abs(step - nanoseconds) < 0.05 * nanoseconds:
            return step
    return round(nanoseconds)


def _spacing(time: pd.Series, series: np.ndarray) -> tuple[str, int]:
    gaps = _gaps(Timeline("nanosecond").units(time), series)
    typical_days = float(np.quantile(gaps, 0.25, method="lower")) / DAY
    # Such as 36 hours. Days whose clock time wanders, or shifts in summer, are still days.
    usual = _commonest(gaps)
    if typical_days < 0.9 or (usual % DAY and np.mean(gaps == usual) > 0.9):
        jitters = np.mean(gaps == _commonest(gaps)) < 0.3  # as a logger's clock does
        return "nanosecond", _rounded_step(float(np.median(gaps))) if jitters else _commonest(gaps)
    days = _gaps(Timeline("day").units(time), series)
    whole_weeks = not (days % 7).any()
    if typical_days > 360 or (typical_days >= 26 and not whole_weeks):
        return "month", _commonest(_gaps(Timeline("month").units(time), series))
    weekdays = _commonest(days) == 1 and (time.dt.day_of_week < 5).all() and (days > 2).any()
    return ("weekday", 1) if weekdays else ("day", _commonest(days))


def _day_of_month(local: pd.Series) -> int:
    """31 for month ends."""
    days = local.dt.day
    near_end = (local.dt.days_in_month - days <= 3).all() and days.nunique() > 1
    if (local.dt.day_of_week < 5).all():
        if near_end and not local.dt.is_month_end.all():
            return _LAST_WEEKDAY
        if days.max() <= 4 and days.nunique() > 1:
            return _FIRST_WEEKDAY
    return 31 if near_end or local.dt.is_month_end.all() else _commonest(days.to_numpy())


def find_timeline(time: pd.Series, series: np.ndarray, alias: str | None) -> Timeline:
    """The grid that most of the times lie on. `series` numbers each row's series."""
    if time.dtype.kind != "M":
        gaps = _gaps(time.to_numpy(float), series)
        if (time % 1 == 0).all():
            size = _commonest(gaps)
            return Timeline("number", size, _commonest(time.to_numpy() % size))
        return Timeline("number", float(f"{np.median(gaps):.9g}"), float(time.min()))
    unit, size = _named_spacing(alias) if alias else _spacing(time, series)
    zone = _zone_name(time)
    phases = Timeline(unit, zone=zone).units(time) % size
    anchor = _commonest(phases)
    if unit == "nanosecond":
        scattered = np.mean(phases == anchor) <= 0.5
        near_round_times = np.median(np.minimum(phases, size - phases)) <= size / 10
        if scattered and (alias or near_round_times):
            anchor = 0
        return Timeline(unit, size, anchor, zone=zone)
    local = time.dt.tz_localize(None)
    clocks = local.to_numpy("datetime64[ns]").astype(np.int64) % DAY
    clock, day = _commonest(clocks), _day_of_month(local) if unit == "month" else 1
    if alias:  # rows that lie anywhere in their periods are stamped with the start
        if np.mean(clocks == clock) <= 0.5:
            clock = 0
        if np.mean(phases == anchor) <= 0.5:
            anchor = _first_weekday(alias) if (unit, size % 7) == ("day", 0) else 0
        if unit == "month" and 0 < day < 31 and np.mean(local.dt.day == day) <= 0.5:
            day = 31 if re.search("[MQY]E", alias.upper()) else 1
    return Timeline(unit, size, anchor, day, clock, zone)


def _first_weekday(alias: str) -> int:
    """Of a week, in days after Thursday 1 January 1970. Monday unless it is named."""
    names, named = ["THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED"], alias.upper()[-3:]
    return names.index(named if named in names else "MON")
