"""Which series are forecast, which are past covariates, and which are known ahead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kanops.forecast.reading.series import Series


class Cast(NamedTuple):
    past: Series  # what the model reads, up to the targets' end
    targets: list[str] | None  # None is every series
    known: dict[str, dict[str, str]]  # for each target: a covariate's column, and its series


def _groups(series: Series, by_id: bool) -> Iterator[tuple[object, dict[str, str]]]:
    """Each id with its series, by column. A wide table is one group."""
    if not by_id:
        yield None, {name: name for name in series.values}
        return
    groups: dict[object, dict[str, str]] = {}
    for name, (label, column) in (series.columns or {}).items():
        groups.setdefault(label, {})[column] = name
    yield from groups.items()


@dataclass(frozen=True)
class Roles:
    """By column in a long table (`by_id`), and otherwise by the name of the series."""

    targets: tuple[str, ...] = ()  # none: every series is one
    past: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    by_id: bool = False

    @classmethod
    def of(
        cls, series: Series, targets: list[str] | None, horizon: int, notes: list[str]
    ) -> "Roles":
        if not targets:
            lasts = {name: series.last_observed(name) for name in series.values}
            if early := [n for n, end in lasts.items() if end + horizon <= series.last_step(n)]:
                notes.append(
                    f"{early[0]!r} ends before the table does, and is forecast from the table's "
                    "end. If the last rows are known future values, name it with --target"
                )
            return cls()
        columns = list(dict.fromkeys(column for _, column in (series.columns or {}).values()))
        by_id = not set(targets) <= set(series.values) and set(targets) <= set(columns)
        names = columns if by_id else list(series.values)
        if unknown := [t for t in targets if t not in names]:
            raise ValueError(
                f"there is no column of numbers {unknown[0]!r}; there are {[*columns, *names][:50]}"
            )
        others = [name for name in names if name not in targets]
        reach = dict.fromkeys(others, horizon)
        partly = set()
        for _, group in _groups(series, by_id):
            if ends := [series.last_observed(group[t]) for t in targets if t in group]:
                for column in others:
                    ahead = (
                        series.last_observed(group[column]) - max(ends) if column in group else 0
                    )
                    reach[column] = min(reach[column], ahead)
                    partly |= {column} if ahead > 0 else set()
        known = [name for name in others if reach[name] == horizon]
        if known:
            notes.append(f"using the known future values of {', '.join(map(repr, known))}")
        if short := sorted(partly - set(known)):
            notes.append(
                f"the future values of {', '.join(map(repr, short))} do not cover the horizon of "
                f"{horizon}, so only their past is used"
            )
        past = tuple(name for name in others if name not in known)
        return cls(tuple(dict.fromkeys(targets)), past, tuple(known), by_id)

    def labelled(self, series: Series) -> Series:
        """A long table's only target goes by its id alone."""
        if not self.by_id:
            return series
        columns = (series.columns or {}).items()
        own = {name: label for name, (label, column) in columns if self.targets == (column,)}
        return replace(series, ids=series.ids | own)

    def cast(self, series: Series, horizon: int) -> Cast:
        if not self.targets:
            return Cast(series, None, {})
        series = self.labelled(series)
        past = Series(series.timeline, {}, {}, {}, series.notes)
        known: dict[str, dict[str, str]] = {}
        for label, group in _groups(series, self.by_id):
            owner = f" of {label!r}" if self.by_id else ""
            if absent := [c for c in (*self.targets, *self.known) if c not in group]:
                raise ValueError(
                    f"the model needs the series {absent}{owner}; the data have {list(group)[:50]}"
                )
            end = max(series.last_observed(group[target]) for target in self.targets)
            for column in self.known:
                if series.last_observed(group[column]) < end + horizon:
                    raise ValueError(
                        f"the model needs {column!r}{owner} for the {horizon} steps after the "
                        f"last value of {self.targets[0]!r}; add those rows, with the target empty"
                    )
            lead = group[self.targets[0]]
            read = (
                [*self.targets, *self.past]
                if self.by_id
                else [c for c in group if c not in self.known]
            )
            for column in read:
                name = group.get(column, f"{label}/{column}")
                first = series.first_steps.get(name, series.first_steps[lead])
                values = series.values.get(name, np.zeros_like(series.values[lead]))
                values = values[: max(end + 1 - first, 0)]
                if np.isnan(values).all():
                    raise ValueError(f"{name!r} has no value up to the target's last; leave it out")
                past.values[name], past.first_steps[name] = values, first
                past.ids[name] = series.ids.get(name, name)
            known |= {group[t]: {c: group[c] for c in self.known} for t in self.targets}
        if not known:
            raise ValueError(
                f"the model needs a long table with the columns {[*self.targets, *self.past]}"
            )
        return Cast(replace(past, options=series.options), list(known), known)
