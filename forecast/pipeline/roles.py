"""Which series are forecast, which are past covariates, and which are known ahead."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kanops.forecast.reading.series import MOST_NAMED, Series

Group = dict[str, str]  # the name of each column's series


class ModelInputs(NamedTuple):
    past: Series  # what the model reads, up to the targets' end
    targets: list[str] | None  # None is every series
    known: dict[str, Group]  # for each target, its known covariates


def _group_series(series: Series, by_id: bool) -> dict[object, Group]:
    """Returns each id's series. A wide table is one group."""
    if not by_id:
        return {None: {name: name for name in series.values}}
    groups: dict[object, Group] = {}
    for name, (label, column) in (series.columns or {}).items():
        groups.setdefault(label, {})[column] = name
    return groups


@dataclass(frozen=True)
class Roles:
    """They go by column in a long table (`by_id`), and otherwise by the name of the series."""

    targets: tuple[str, ...] = ()  # none: every series is one
    past: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    by_id: bool = False

    def relabel(self, series: Series) -> Series:
        """Lets a long table's only target go by its id alone, as it does in the forecast."""
        if not self.by_id:
            return series
        columns = (series.columns or {}).items()
        own = {name: label for name, (label, column) in columns if self.targets == (column,)}
        return replace(series, ids=series.ids | own)

    def select_inputs(self, series: Series, horizon: int) -> ModelInputs:
        if not self.targets:
            return ModelInputs(series, None, {})
        series = self.relabel(series)
        past = Series(series.timeline, {}, {}, {}, series.notes, options=series.options)
        known: dict[str, Group] = {}
        for label, group in _group_series(series, self.by_id).items():
            end = self._find_targets_end(series, label, group, horizon)
            self._copy_past(series, label, group, end, past)
            for target in self.targets:
                known[group[target]] = {column: group[column] for column in self.known}
        if not known:
            raise ValueError(
                f"the model needs a long table with the columns {[*self.targets, *self.past]}"
            )
        return ModelInputs(past, list(known), known)

    def _find_targets_end(self, series: Series, label: object, group: Group, horizon: int) -> int:
        """Also checks that the known covariates reach a horizon beyond it."""
        owner = f" of {label!r}" if self.by_id else ""
        if absent := [column for column in (*self.targets, *self.known) if column not in group]:
            raise ValueError(
                f"the model needs the series {absent}{owner}; the data have "
                f"{list(group)[:MOST_NAMED]}"
            )
        end = max(series.last_observed(group[target]) for target in self.targets)
        for column in self.known:
            if series.last_observed(group[column]) < end + horizon:
                raise ValueError(
                    f"the model needs {column!r}{owner} for the {horizon} steps after the "
                    f"last value of {self.targets[0]!r}; add those rows, with the target empty"
                )
        return end

    def _copy_past(self, series: Series, label: object, group: Group, end: int, to: Series) -> None:
        """Copies what the network reads of one group. A covariate that an id lacks is zero."""
        if self.by_id:
            columns = [*self.targets, *self.past]
        else:
            columns = [column for column in group if column not in self.known]
        lead = group[self.targets[0]]
        for column in columns:
            name = group.get(column, f"{label}/{column}")
            first = series.first_steps.get(name, series.first_steps[lead])
            values = series.values.get(name, np.zeros_like(series.values[lead]))
            values = values[: max(end + 1 - first, 0)]
            if np.isnan(values).all():
                raise ValueError(f"{name!r} has no value up to the target's last; leave it out")
            to.values[name] = values
            to.first_steps[name] = first
            to.ids[name] = series.ids.get(name, name)


def assign_roles(
    series: Series, targets: list[str] | None, horizon: int, notes: list[str]
) -> Roles:
    """A covariate is known ahead if every group has it for a horizon after the targets end."""
    if not targets:
        _note_early_end(series, horizon, notes)
        return Roles()
    columns = list(dict.fromkeys(column for _, column in (series.columns or {}).values()))
    by_id = not set(targets) <= set(series.values) and set(targets) <= set(columns)
    names = columns if by_id else list(series.values)
    if unknown := [target for target in targets if target not in names]:
        offered = [*columns, *names][:MOST_NAMED]
        raise ValueError(f"there is no column of numbers {unknown[0]!r}; there are {offered}")

    covariates = [name for name in names if name not in targets]
    steps_ahead = _count_steps_ahead(series, by_id, targets, covariates)
    known = [name for name in covariates if all(n >= horizon for n in steps_ahead[name])]
    past = [name for name in covariates if name not in known]
    if known:
        notes.append(f"using the known future values of {', '.join(map(repr, known))}")
    if short := sorted(name for name in past if max(steps_ahead[name]) > 0):
        notes.append(
            f"the future values of {', '.join(map(repr, short))} do not cover the horizon of "
            f"{horizon}, so only their past is used"
        )
    return Roles(tuple(dict.fromkeys(targets)), tuple(past), tuple(known), by_id)


def _note_early_end(series: Series, horizon: int, notes: list[str]) -> None:
    for name in series.values:
        if series.last_observed(name) + horizon <= series.last_step(name):
            notes.append(
                f"{name!r} ends before the table does, and is forecast from the table's "
                "end. If the last rows are known future values, name it with --target"
            )
            return


def _count_steps_ahead(
    series: Series, by_id: bool, targets: list[str], covariates: list[str]
) -> dict[str, list[int]]:
    """Returns how far each covariate reaches past the targets, in each group that has a target."""
    steps_ahead: dict[str, list[int]] = {name: [] for name in covariates}
    for group in _group_series(series, by_id).values():
        ends = [series.last_observed(group[target]) for target in targets if target in group]
        if not ends:
            continue
        for column in covariates:
            ahead = series.last_observed(group[column]) - max(ends) if column in group else 0
            steps_ahead[column].append(ahead)
    return steps_ahead
