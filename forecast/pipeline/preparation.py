"""From a user's series to what the models see: open steps, known effects off, no spikes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.pipeline.effects import Effects, Known, fit_effects, holidays_of
from kanops.forecast.pipeline.roles import Roles
from kanops.forecast.pipeline.schedule import Schedule
from kanops.forecast.pipeline.spikes import without_spikes
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import DAY

_HOLIDAY_YEARS = 20  # saved beyond the data, so that a model does not change with the package


@dataclass(frozen=True)
class Preparation:
    """The defaults do nothing, as in format 1."""

    schedule: Schedule = field(default_factory=Schedule)
    roles: Roles = field(default_factory=Roles)
    holidays: dict[str, str] = field(default_factory=dict)
    effects: dict[str, Effects] = field(default_factory=dict)
    cleans: bool = False

    @classmethod
    def of(
        cls,
        series: Series,
        targets: list[str] | None,
        horizon: int,
        country: str | None,
        notes: list[str],
    ) -> "Preparation":
        schedule, timeline, holidays = Schedule.of(series), series.timeline, {}
        if schedule.slots:
            notes.append(
                f"only {len(schedule.slots)} steps a week have values; the horizon counts those"
            )
        if country:
            longest = {"nanosecond": DAY, "day": 1, "weekday": 1}.get(timeline.unit, 0)
            if timeline.size > longest:
                raise ValueError("--country needs dated steps of a day or less; leave it out")
            ends = min(series.first_steps.values()), max(map(series.last_step, series.values))
            first, last = timeline.stamps(np.array(ends))
            holidays = holidays_of(country, first.year, last.year + _HOLIDAY_YEARS)
        roles = Roles.of(schedule.applied(series, []), targets, horizon, notes)
        return cls(schedule, roles, holidays, cleans=True)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Preparation":
        effects = {name: Effects(**own) for name, own in saved["effects"].items()}

        def tuples(part: str) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in saved[part].items()}

        schedule, roles = Schedule(**tuples("schedule")), Roles(**tuples("roles"))
        return cls(schedule, roles, saved["holidays"], effects, saved["cleans"])


class Prepared:
    """One set of data under a preparation."""

    def __init__(self, raw: Series, preparation: Preparation, horizon: int) -> None:
        self.raw, self.preparation, self.horizon = raw, preparation, horizon
        self.notes: list[str] = []
        self._counted = preparation.schedule.applied(raw, self.notes)
        self.series, self.targets, self._covariates = preparation.roles.cast(self._counted, horizon)
        self.effects: dict[str, Effects] = {}

    def _known(self, name: str, steps: np.ndarray) -> Known:
        covariates, timeline = {}, self.raw.timeline
        for column, source in self._covariates.get(name, {}).items():
            values = self._counted.values[source]
            seen = np.flatnonzero(~np.isnan(values))
            covariates[column] = np.interp(
                steps - self._counted.first_steps[source], seen, values[seen]
            )
        daily = timeline.unit in ("day", "weekday") and timeline.size == 1
        if not (daily or self.preparation.holidays):
            return Known(covariates, None, None)
        days, names = self.preparation.schedule.days(timeline, steps), None
        if self.preparation.holidays:
            dates = pd.Series(days.astype("datetime64[D]").astype(str))
            names = dates.map(self.preparation.holidays).fillna("").to_numpy(str)
        return Known(covariates, names, days if daily else None)

    def effect_parts(self, name: str, steps: np.ndarray) -> dict[str, np.ndarray]:
        if self.effects.get(name, Effects()) == Effects():
            return {}
        parts = self.effects[name].parts(self._known(name, steps.ravel()))
        return {label: values.reshape(steps.shape) for label, values in parts.items()}

    def adjusted(self, period: int, until: dict[str, int] | None = None) -> Series:
        """Effects that the preparation lacks are fitted, to the steps before `until`."""
        if not self.preparation.cleans:
            return self.series
        values = dict(self.series.values)
        for name in self.targets or list(values):
            own, first = values[name], self.series.first_steps[name]
            steps = first + np.arange(len(own))
            if name in self.preparation.effects:
                self.effects[name] = self.preparation.effects[name]
            else:
                evidence = np.where(steps < until[name], own, np.nan) if until else own
                self.effects[name] = fit_effects(evidence, self._known(name, steps), period)
            own = own - sum(self.effect_parts(name, steps).values())
            values[name], spikes = without_spikes(own, period)
            if len(spikes) and not until:
                back = len(own) - 1 - spikes[-1]
                self.notes.append(
                    f"set aside {len(spikes)} lone outlier{'s' * (len(spikes) > 1)} of {name!r}; "
                    f"the latest is {self.series.values[name][spikes[-1]]:.6g}, {back} steps back"
                )
        return replace(self.series, values=values)
