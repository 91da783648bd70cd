"""What the reader gives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.timeline import Timeline

MOST_NAMED = 50  # A message names at most so many series.


@dataclass(frozen=True)
class Series:
    """Named series on one timeline, with NaN for missing values.

    Each series spans what was observed of it or, in a wide table, the whole table.
    """

    timeline: Timeline
    values: dict[str, np.ndarray]
    first_steps: dict[str, int]
    ids: dict[str, Any]  # each name as the caller wrote it, which may be a number
    notes: list[str]
    columns: dict[str, tuple[Any, str]] | None = None  # in a long table, each one's id and column
    options: ReadOptions | None = None  # that it was read with
    words: pd.DataFrame | None = None  # the columns of text, in lower case, by id and step

    def last_step(self, name: str) -> int:
        return self.first_steps[name] + len(self.values[name]) - 1

    def last_observed(self, name: str) -> int:
        return self.first_steps[name] + int(np.flatnonzero(~np.isnan(self.values[name]))[-1])

    def span(self) -> tuple[int, int]:
        """Returns the first step of any series, and the last."""
        return min(self.first_steps.values()), max(map(self.last_step, self.values))

    def tail(self, steps: int) -> "Series":
        """Keeps the last `steps` of each series. If all are gaps, the first is its last value."""
        values = {name: v[-steps:].copy() for name, v in self.values.items()}
        for name, recent in values.items():
            if np.isnan(recent).all():
                recent[0] = self.values[name][~np.isnan(self.values[name])][-1]
        first = {name: self.last_step(name) + 1 - len(v) for name, v in values.items()}
        return replace(self, values=values, first_steps=first)

    def frame(self) -> pd.DataFrame:
        """Returns a long frame: unique_id, ds, y."""
        steps = [np.arange(self.first_steps[n], self.last_step(n) + 1) for n in self.values]
        lengths = [len(own) for own in steps]
        ids = pd.Series([self.ids[name] for name in self.values]).repeat(lengths).to_numpy()
        times = self.timeline.stamps(np.concatenate(steps))
        return pd.DataFrame(
            {"unique_id": ids, "ds": times, "y": np.concatenate(list(self.values.values()))}
        )

    def summary(self) -> dict[str, Any]:
        ends = np.array(self.span())
        start, end = (
            t.isoformat() if isinstance(t, pd.Timestamp) else t for t in self.timeline.stamps(ends)
        )
        return {
            "rows": int(ends[1] - ends[0] + 1),
            "columns": list(self.values),
            "start": start,
            "end": end,
            "frequency": self.timeline.frequency,
            "means": {name: float(np.nanmean(v)) for name, v in self.values.items()},
            "missing": {name: int(np.isnan(v).sum()) for name, v in self.values.items()},
            "notes": self.notes,
        }
