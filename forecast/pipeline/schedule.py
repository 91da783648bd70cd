"""The steps that a model counts: on the local clock, and only while there is something to count."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import DAY, Timeline

_MOST_TESTED_SERIES = 20  # So many are enough to tell which clock they follow.
_TIE = 1e-9  # With no evidence either way, the local clock wins.
_LEAST_WEEKS = 2.5  # A step must have been empty in three weeks or so to count as closed.
_CHANCE_SHARE = 0.01  # Random gaps may explain at most this share of the steps that look closed.


def _steps_in_a_day(timeline: Timeline) -> int:
    """Returns 0 unless the steps divide a day."""
    if timeline.unit == "nanosecond" and DAY % timeline.size == 0:
        return int(DAY // timeline.size)
    return 1 if (timeline.unit, timeline.size) == ("day", 1) else 0


def _steps_in_a_week(timeline: Timeline) -> int:
    return 7 * _steps_in_a_day(timeline)


def _to_local_steps(timeline: Timeline, steps: np.ndarray) -> np.ndarray:
    """Numbers the steps by what the local clock shows."""
    times = pd.DatetimeIndex(timeline.stamps(steps)).tz_localize(None).as_unit("ns")
    return (times.to_numpy().astype(np.int64) - timeline.anchor) // timeline.size


def _observed_steps(series: Series, name: str) -> np.ndarray:
    return series.first_steps[name] + np.flatnonzero(~np.isnan(series.values[name]))


def _follows_local_clock(series: Series) -> bool:
    """People follow the clock and the weather does not, so the data decide where they can."""
    timeline = series.timeline
    day = _steps_in_a_day(timeline)
    if timeline.zone is None or timeline.unit != "nanosecond" or not day or day % 24:
        return False
    monthly_for_a_year = series.span()[1] + 30 * day * np.arange(-6, 7)
    if np.ptp(_to_local_steps(timeline, monthly_for_a_year) - monthly_for_a_year) == 0:
        return False  # The clock never changes in this zone.
    by_local_clock = by_utc = 0.0
    for name in list(series.values)[:_MOST_TESTED_SERIES]:
        steps = _observed_steps(series, name)
        values = series.values[name][steps - series.first_steps[name]]
        changes = pd.Series(values / (np.abs(values).max() or 1)).diff()
        by_local_clock += _unexplained_share(changes, _to_local_steps(timeline, steps) % day)
        by_utc += _unexplained_share(changes, steps % day)
    return by_local_clock <= by_utc + _TIE


def _unexplained_share(changes: pd.Series, time_of_day: np.ndarray) -> float:
    rest = changes - changes.groupby(time_of_day).transform("mean")
    return float(np.nan_to_num(rest.var() / (changes.var() or 1)))


def _find_open_slots(series: Series) -> tuple[int, ...]:
    """Returns the steps of the week that ever have a value, if chance cannot explain the others."""
    week = _steps_in_a_week(series.timeline)
    longest = max(map(len, series.values.values()))
    if not week or longest < _LEAST_WEEKS * week:
        return ()
    seen = np.unique(np.concatenate([_observed_steps(series, name) for name in series.values]))
    slots = np.unique(seen % week)
    weeks = (np.ptp(seen) + 1) / week
    gap_rate = max(0.0, 1 - len(seen) / (weeks * len(slots)))
    empty_by_chance = week * gap_rate ** int(weeks)
    if empty_by_chance < _CHANCE_SHARE * (week - len(slots)):
        return tuple(slots.tolist())
    return ()


@dataclass(frozen=True)
class Schedule:
    local: bool = False
    slots: tuple[int, ...] = ()  # the open steps of a week; none if all are

    def _to_model_steps(
        self, timeline: Timeline, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the model's number for each true step, and whether that step is open."""
        if self.local:
            steps = _to_local_steps(timeline, steps)
        if not self.slots:
            return steps, np.ones(len(steps), bool)
        weeks, slot = np.divmod(steps, _steps_in_a_week(timeline))
        place = np.searchsorted(self.slots, slot, "right") - 1
        return weeks * len(self.slots) + place, np.isin(slot, self.slots)

    def renumber(self, series: Series, notes: list[str]) -> Series:
        """Returns the series with the model's step numbers in place of the timeline's."""
        if not (self.local or self.slots):
            return series
        values = {}
        first_steps = {}
        ignored = 0
        for name, own in series.values.items():
            true_steps = series.first_steps[name] + np.arange(len(own))
            steps, is_open = self._to_model_steps(series.timeline, true_steps)
            ignored += int(np.isfinite(own[~is_open]).sum())
            merged = pd.Series(own[is_open]).groupby(steps[is_open]).mean()
            if merged.isna().all():
                raise ValueError(f"{name} has values only at times that were closed; fit again")
            first_steps[name] = int(merged.index[0])
            values[name] = merged.reindex(range(merged.index[0], merged.index[-1] + 1)).to_numpy()
        if ignored:
            notes.append(f"ignored {ignored} values at times of the week that the fit found closed")
        return replace(series, values=values, first_steps=first_steps)

    def seasons(self, timeline: Timeline) -> list[int]:
        """Returns the calendar's cycles, in the model's steps."""
        if not self.slots:
            return timeline.seasons
        week = len(self.slots)
        day = len({slot % _steps_in_a_day(timeline) for slot in self.slots})
        return sorted({cycle for cycle in (day, week) if cycle > 1 and week % cycle == 0})

    def steps_in_a_week(self, timeline: Timeline) -> int:
        """Counts the model's steps. It is 1 if they do not divide a week."""
        if timeline.unit == "weekday":
            return max(timeline.seasons, default=1)
        return len(self.slots) or _steps_in_a_week(timeline) or 1

    def true_steps(self, timeline: Timeline, count: int) -> int:
        """Returns enough of the timeline's steps to hold `count` of the model's."""
        if not self.slots:
            return count
        weeks = count // len(self.slots) + 2  # They may begin and end within a week.
        return weeks * _steps_in_a_week(timeline)

    def days(self, timeline: Timeline, steps: np.ndarray) -> np.ndarray:
        """Returns the local date of each of the model's steps, in days since 1970."""
        if self.slots:
            weeks, place = np.divmod(steps, len(self.slots))
            steps = weeks * _steps_in_a_week(timeline) + np.array(self.slots)[place]
        if self.local:
            timeline = replace(timeline, zone=None)
        times = pd.DatetimeIndex(timeline.stamps(steps)).tz_localize(None)
        return times.to_numpy("datetime64[D]").astype(np.int64)

    def steps_ahead(
        self, series: Series, name: str, last: int, horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the true steps after the model's step `last`, and the step ahead for each."""
        if not (self.local or self.slots):
            return last + 1 + np.arange(horizon), np.arange(horizon)
        timeline = series.timeline
        count = len(series.values[name]) + self.true_steps(timeline, horizon)
        true_steps = series.first_steps[name] + np.arange(count)
        steps, is_open = self._to_model_steps(timeline, true_steps)
        is_past = (steps <= last) & (true_steps <= series.last_step(name))
        future = np.flatnonzero(is_open & (true_steps > true_steps[is_past][-1]))[:horizon]
        ahead = steps[future] - last - 1
        # When the clock skips an hour, the last steps lie beyond the model's horizon. The same time
        # of the day before stands in for them.
        day = _steps_in_a_day(timeline)
        ahead = np.where(ahead >= max(horizon, day), ahead - day, ahead)
        return true_steps[future], ahead.clip(0, horizon - 1)


def find_schedule(series: Series) -> Schedule:
    local = _follows_local_clock(series)
    return Schedule(local, _find_open_slots(Schedule(local).renumber(series, [])))
