"""From a user's series to what the models see: open steps, known effects off, no spikes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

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


@dataclass(frozen=True)
class Preparation:
    """The defaults do nothing, as in format 1."""

    schedule: Schedule = field(default_factory=Schedule)
    roles: Roles = field(default_factory=Roles)
    holidays: dict[str, str] = field(default_factory=dict)
    effects: dict[str, Effects] = field(default_factory=dict)
    cleans: bool = False

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Preparation":
        def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}

        return cls(
            schedule=Schedule(**with_tuples(saved["schedule"])),
            roles=Roles(**with_tuples(saved["roles"])),
            holidays=saved["holidays"],
            effects={name: Effects(**own) for name, own in saved["effects"].items()},
            cleans=saved["cleans"],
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
        holidays = None
        if self.preparation.holidays:
            dates = pd.Series(days.astype("datetime64[D]").astype(str))
            holidays = dates.map(self.preparation.holidays).fillna("").to_numpy(str)
        return Known(covariates, holidays, days if is_daily else None)

    def effect_parts(self, name: str, steps: np.ndarray) -> dict[str, np.ndarray]:
        if self.effects.get(name, Effects()) == Effects():
            return {}
        parts = self.effects[name].parts(self._known(name, steps.ravel()))
        return {label: values.reshape(steps.shape) for label, values in parts.items()}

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
