"""The regular grid of times that a series lies on. Its points are numbered by integer steps."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

DAY = 86_400 * 10**9

# These are the values of `Timeline.day` that are no fixed day of the month.
FIRST_WEEKDAY = 0
MONTH_END = 31
LAST_WEEKDAY = 32

_NUMPY_UNITS = {"nanosecond": "ns", "day": "D", "month": "M"}
_CYCLES = {"nanosecond": [DAY, 7 * DAY], "day": [7, 365], "weekday": [5], "month": [12]}
_WEEKS_PER_YEAR = 52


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
        """The timeline's spacing, as a pandas alias."""
        if self.unit == "number":
            return None
        size = int(self.size)
        if self.unit == "nanosecond":
            return to_offset(pd.Timedelta(size)).freqstr
        if self.unit == "month":
            count, name = self._month_alias()
        elif self.unit == "weekday":
            count, name = size, "B"
        elif size % 7 == 0:
            weekday = self.stamps(np.zeros(1, int))[0].day_name()[:3].upper()
            count, name = size // 7, f"W-{weekday}"
        else:
            count, name = size, "D"
        return name if count == 1 else f"{count}{name}"

    def _month_alias(self) -> tuple[int, str]:
        size = int(self.size)
        months, letter = next(
            pair for pair in ((12, "Y"), (3, "Q"), (1, "M")) if size % pair[0] == 0
        )
        business = "B" if self.day in (FIRST_WEEKDAY, LAST_WEEKDAY) else ""
        edge = "E" if self.day >= MONTH_END else "S"
        return size // months, business + letter + edge

    @property
    def seasons(self) -> list[int]:
        """The calendar's cycles, in steps."""
        if self.unit == "day" and self.size == 7:
            return [_WEEKS_PER_YEAR]
        cycles = _CYCLES.get(self.unit, [])
        return [int(n // self.size) for n in cycles if n % self.size == 0 and n > self.size]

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
        """Returns the nearest step of each time, and how many steps away that is."""
        whole, rest = np.divmod(self.units(time) - self.anchor, self.size)
        fraction = rest / self.size
        return (whole + (fraction > 0.5)).astype(np.int64), np.minimum(fraction, 1 - fraction)

    def stamps(self, steps: np.ndarray) -> pd.Index:
        units = self.anchor + steps * self.size
        if self.unit == "number":
            return pd.Index(units)
        if self.unit == "nanosecond":
            moments = pd.DatetimeIndex(units.astype("datetime64[ns]"))
            if self.zone is None:
                return moments
            return moments.tz_localize("UTC").tz_convert(_parse_zone(self.zone))
        if self.unit == "weekday":
            days = np.busday_offset(np.datetime64("1970-01-01"), units)
        elif self.unit == "month":
            days = self._days_of_months(units)
        else:
            days = units.astype("datetime64[D]")
        local = pd.DatetimeIndex(days).as_unit("ns") + pd.Timedelta(self.clock)
        if self.zone is None:
            return local
        return local.tz_localize(
            _parse_zone(self.zone), ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
        )

    def _days_of_months(self, months: np.ndarray) -> np.ndarray:
        first = months.astype("datetime64[M]").astype("datetime64[D]")
        last = (months + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
        if self.day == FIRST_WEEKDAY:
            return np.busday_offset(first, 0, roll="forward")
        if self.day == LAST_WEEKDAY:
            return np.busday_offset(last, 0, roll="backward")
        return np.minimum(first + self.day - 1, last)


def _parse_zone(name: str) -> tzinfo | str:
    match = re.fullmatch(r"UTC([-+])(\d\d):(\d\d)", name)
    if match is None:
        return name
    offset = timedelta(hours=int(match[2]), minutes=int(match[3]))
    return timezone(offset if match[1] == "+" else -offset)
