"""The steps that a model counts: on the local clock, and only while there is something to count."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import DAY, Timeline


def _steps_in_a_day(timeline: Timeline) -> int:
    """0 unless the steps divide a day."""
    if timeline.unit == "nanosecond" and DAY % timeline.size == 0:
        return int(DAY // timeline.size)
    return int((timeline.unit, timeline.size) == ("day", 1))


def _on_the_wall(timeline: Timeline, steps: np.ndarray) -> np.ndarray:
    times = pd.DatetimeIndex(timeline.stamps(steps)).tz_localize(None).as_unit("ns")
    return (times.to_numpy().astype(np.int64) - timeline.anchor) // timeline.size


def _observed(series: Series, name: str) -> np.ndarray:
    return series.first_steps[name] + np.flatnonzero(~np.isnan(series.values[name]))


def _follows_the_wall(series: Series) -> bool:
    """People follow the clock and the weather does not, so the data decide where they can."""
    timeline, day = series.timeline, _steps_in_a_day(series.timeline)
    if timeline.zone is None or timeline.unit != "nanosecond" or not day or day % 24:
        return False
    year = max(map(series.last_step, series.values)) + 30 * day * np.arange(-6, 7)
    if np.ptp(_on_the_wall(timeline, year) - year) == 0:
        return False
    unexplained = np.zeros(2)
    for name in list(series.values)[:20]:
        steps = _observed(series, name)
        values = series.values[name][steps - series.first_steps[name]]
        changes = pd.Series(values / (np.abs(values).max() or 1)).diff()
        for n, phases in enumerate((_on_the_wall(timeline, steps) % day, steps % day)):
            rest = changes - changes.groupby(phases).transform("mean")
            unexplained[n] += np.nan_to_num(rest.var() / (changes.var() or 1))
    return bool(unexplained[0] <= unexplained[1] + 1e-9)


def _open_slots(series: Series) -> tuple[int, ...]:
    """The steps of the week that ever have a value, if chance cannot explain the others."""
    week = 7 * _steps_in_a_day(series.timeline)
    longest = max(map(len, series.values.values()))
    if not week or longest < 2.5 * week:
        return ()
    seen = np.unique(np.concatenate([np.unique(_observed(series, n)) for n in series.values]))
    slots, weeks = np.unique(seen % week), (np.ptp(seen) + 1) / week
    absent = max(0.0, 1 - len(seen) / (weeks * len(slots)))
    by_chance = week * absent ** int(weeks)
    return tuple(slots.tolist()) if by_chance < 0.01 * (week - len(slots)) else ()


@dataclass(frozen=True)
class Schedule:
    local: bool = False
    slots: tuple[int, ...] = ()  # the open steps of a week; none if all are

    @classmethod
    def of(cls, series: Series) -> "Schedule":
        local = _follows_the_wall(series)
        return cls(local, _open_slots(cls(local).applied(series, [])))

    def _counted(self, timeline: Timeline, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's number for each true step, and whether that step is open."""
        steps = _on_the_wall(timeline, steps) if self.local else steps
        if not self.slots:
            return steps, np.ones(len(steps), bool)
        weeks, slot = np.divmod(steps, 7 * _steps_in_a_day(timeline))
        place = np.searchsorted(self.slots, slot, "right") - 1
        return weeks * len(self.slots) + place, np.isin(slot, self.slots)

    def applied(self, series: Series, notes: list[str]) -> Series:
        """With the model's step numbers in place of the timeline's."""
        if not (self.local or self.slots):
            return series
        values, firsts, strays = {}, {}, 0
        for name, own in series.values.items():
            true = series.first_steps[name] + np.arange(len(own))
            steps, is_open = self._counted(series.timeline, true)
            strays += int(np.isfinite(own[~is_open]).sum())
            merged = pd.Series(own[is_open]).groupby(steps[is_open]).mean()
            if merged.isna().all():
                raise ValueError(f"{name} has values only at times that were closed; fit again")
            firsts[name] = int(merged.index[0])
            values[name] = merged.reindex(range(firsts[name], merged.index[-1] + 1)).to_numpy()
        if strays:
            notes.append(f"ignored {strays} values at times of the week that the fit found closed")
        return replace(series, values=values, first_steps=firsts)

    def seasons(self, timeline: Timeline) -> list[int]:
        if not self.slots:
            return timeline.seasons
        day, slots = _steps_in_a_day(timeline), np.array(self.slots)
        hours = len(np.unique(slots % day))
        return sorted({n for n in (hours, len(slots)) if n > 1 and len(slots) % n == 0})

    def true_steps(self, timeline: Timeline, count: int) -> int:
        """Enough to hold `count` of the model's."""
        week = 7 * _steps_in_a_day(timeline)
        return week * (count // len(self.slots) + 2) if self.slots else count

    def days(self, timeline: Timeline, steps: np.ndarray) -> np.ndarray:
        """The local date of each of the model's steps, in days since 1970."""
        if self.slots:
            weeks, place = np.divmod(steps, len(self.slots))
            steps = weeks * 7 * _steps_in_a_day(timeline) + np.array(self.slots)[place]
        times = (replace(timeline, zone=None) if self.local else timeline).stamps(steps)
        return pd.DatetimeIndex(times).tz_localize(None).to_numpy("datetime64[D]").astype(np.int64)

    def ahead(
        self, series: Series, name: str, last: int, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true steps after the model's step `last`, and which step ahead serves each."""
        if not (self.local or self.slots):
            return last + 1 + np.arange(horizon), np.arange(horizon)
        timeline, first = series.timeline, series.first_steps[name]
        true = first + np.arange(len(series.values[name]) + self.true_steps(timeline, horizon))
        steps, is_open = self._counted(timeline, true)
        past = (steps <= last) & (true <= series.last_step(name))
        future = np.flatnonzero(is_open & (true > true[past][-1]))[:horizon]
        places, day = steps[future] - last - 1, _steps_in_a_day(timeline)
        # When the clock skips an hour, the last steps lie beyond the model's horizon.
        return true[future], np.where(places >= max(horizon, day), places - day, places).clip(
            0, horizon - 1
        )
