"""From a user's series to what the models see: open steps, known effects off, no spikes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.pipeline.calendar_effects import Calendar, find_month_slots
from kanops.forecast.pipeline.categories import Levels
from kanops.forecast.pipeline.effects import Effects, Known, fit_effects, list_holidays
from kanops.forecast.pipeline.outliers import remove_spikes
from kanops.forecast.pipeline.roles import Roles, assign_roles
from kanops.forecast.pipeline.schedule import Schedule, find_schedule
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import DAY

# So many years of holidays are saved beyond the data, so that a model does not change with the
# package that lists them.
_HOLIDAY_YEARS = 20
_UNITS_IN_A_DAY = {"nanosecond": DAY, "day": 1, "weekday": 1}
_SUNDAY = 3  # This is the first one since 1970, in days.
_MOST_GROWTH = 4  # A forecast is further above the usual value only where that is near zero.
_RANGE_MARGIN = 0.05  # A covariate that passes its range by less than this share of it is no news.


@dataclass(frozen=True)
class Preparation:
    """The defaults do nothing, as in format 1."""

    schedule: Schedule = field(default_factory=Schedule)
    roles: Roles = field(default_factory=Roles)
    holidays: dict[str, str] = field(default_factory=dict)
    effects: dict[str, Effects] = field(default_factory=dict)
    cleans: bool = False
    levels: Levels | None = None  # of the covariates in words

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Preparation":
        def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}

        return cls(
            schedule=Schedule(**with_tuples(saved["schedule"])),
            roles=Roles(**with_tuples(saved["roles"])),
            holidays=saved["holidays"],
            effects={name: Effects.from_dict(own) for name, own in saved["effects"].items()},
            cleans=saved["cleans"],
            levels=saved.get("levels"),
        )


def plan_preparation(
    series: Series, targets: list[str] | None, horizon: int, country: str | None, notes: list[str]
) -> Preparation:
    """Its effects are left for the fit to find."""
    schedule = find_schedule(series)
    if schedule.slots:
        notes.append(
            f"only {len(schedule.slots)} steps a week have values; the horizon counts those"
        )
    holidays = _find_holidays(series, country) if country else {}
    roles = assign_roles(schedule.renumber(series, []), targets, horizon, notes)
    return Preparation(schedule, roles, holidays, cleans=True)


def _find_holidays(series: Series, country: str) -> dict[str, str]:
    timeline = series.timeline
    if timeline.size > _UNITS_IN_A_DAY.get(timeline.unit, 0):
        raise ValueError("--country needs dated steps of a day or less; leave it out")
    first, last = timeline.stamps(np.array(series.span()))
    return list_holidays(country, first.year, last.year + _HOLIDAY_YEARS)


class Prepared:
    """One set of data under a preparation."""

    def __init__(self, raw: Series, preparation: Preparation, horizon: int) -> None:
        self.raw = raw
        self.preparation = preparation
        self.horizon = horizon
        self.notes: list[str] = []
        self.effects: dict[str, Effects] = {}
        self._renumbered = preparation.schedule.renumber(raw, self.notes)
        inputs = preparation.roles.select_inputs(self._renumbered, horizon)
        self.series, self.targets, self._covariates = inputs

    def _known(self, name: str, steps: np.ndarray) -> Known:
        covariates = {}
        for column, source in self._covariates.get(name, {}).items():
            values = self._renumbered.values[source]
            seen = np.flatnonzero(~np.isnan(values))
            rows = steps - self._renumbered.first_steps[source]
            covariates[column] = np.interp(rows, seen, values[seen])
        timeline = self.raw.timeline
        is_daily = timeline.unit in ("day", "weekday") and timeline.size == 1
        if not (is_daily or self.preparation.holidays):
            return Known(covariates, None, None)
        days = self.preparation.schedule.days(timeline, steps)
        return Known(covariates, self._calendar(days, is_daily), days if is_daily else None)

    def _calendar(self, days: np.ndarray, is_daily: bool) -> Calendar:
        schedule, timeline = self.preparation.schedule, self.raw.timeline
        holidays = None
        if self.preparation.holidays:
            dates = pd.Series(days.astype("datetime64[D]").astype(str))
            holidays = dates.map(self.preparation.holidays).fillna("").to_numpy(str)
        week = schedule.steps_in_a_week(timeline)
        since_sunday = np.zeros(len(days), int)
        if week % 7 == 0 and not schedule.slots:
            since_sunday = (days - _SUNDAY) % 7 * (week // 7)
        slots = find_month_slots(days, timeline.unit == "weekday") if is_daily else None
        return Calendar(week, since_sunday, holidays, slots)

    def effect_parts(
        self, name: str, steps: np.ndarray, forecast: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The calendar's effects scale with the `forecast` without effects, if one is given."""
        effects = self.effects.get(name, Effects())
        if effects == Effects():
            return {}
        first, values = self.series.first_steps[name], self.series.values[name]
        length = max(len(values), int(steps.max()) + 1 - first)
        known = self._known(name, first + np.arange(length))
        rows = (steps - first).clip(0)
        parts = {label: own[rows] for label, own in effects.fixed_parts(known).items()}
        if effects.calendar is None or known.calendar is None:
            return parts
        values = np.append(values, np.full(length - len(values), np.nan))
        values -= sum(effects.curve_parts(known).values())
        by_date, usual = effects.calendar.parts(values, known.calendar)
        growth = np.ones(steps.shape)
        if forecast is not None and effects.calendar.unit is None:
            expected = np.maximum(forecast + parts.get("yearly pattern", 0), 0)
            np.divide(expected, usual[rows], out=growth, where=usual[rows] > 0)
        return parts | {
            label: growth.clip(0, _MOST_GROWTH) * own[rows] for label, own in by_date.items()
        }

    def describe_unseen_covariates(self) -> list[str]:
        """Names each known covariate that leaves its fitted range within the horizon."""
        messages = {}
        for name, columns in self._covariates.items():
            first, last = self.series.first_steps[name], self.series.last_step(name)
            known = self._known(name, np.arange(first, last + 1 + self.horizon)).covariates
            curves = self.effects.get(name, Effects()).curves
            for column in columns:
                past, future = np.split(known[column], [-self.horizon])
                fitted = curves[column][0] if column in curves else past
                low, high = min(fitted), max(fitted)
                beyond = np.abs(future - future.clip(low, high))
                if beyond.max() > _RANGE_MARGIN * (high - low):
                    messages[column] = (
                        f"{column!r} goes to {future[beyond.argmax()]:.6g}, outside its past range "
                        f"of {low:.6g} to {high:.6g}; the forecast and its intervals take it to "
                        "stop at the end of that range"
                    )
        return list(messages.values())

    def remove_effects(self, period: int, until: dict[str, int] | None = None) -> Series:
        """Returns the series without their effects and spikes.

        Effects that the preparation lacks are fitted first, to the steps before `until`.
        """
        if not self.preparation.cleans:
            return self.series
        adjusted = dict(self.series.values)
        for name in self.targets or list(adjusted):
            values = adjusted[name]
            steps = self.series.first_steps[name] + np.arange(len(values))
            if name in self.preparation.effects:
                self.effects[name] = self.preparation.effects[name]
            else:
                evidence = np.where(steps < until[name], values, np.nan) if until else values
                self.effects[name] = fit_effects(evidence, self._known(name, steps), period)
            values = values - sum(self.effect_parts(name, steps).values())
            adjusted[name], spikes = remove_spikes(values, period)
            if len(spikes) and not until:
                self._note_spikes(name, spikes)
        return replace(self.series, values=adjusted)

    def _note_spikes(self, name: str, spikes: np.ndarray) -> None:
        values = self.series.values[name]
        noun = "outlier" if len(spikes) == 1 else "outliers"
        self.notes.append(
            f"set aside {len(spikes)} lone {noun} of {name!r}; "
            f"the latest is {values[spikes[-1]]:.6g}, {len(values) - 1 - spikes[-1]} steps back"
        )
