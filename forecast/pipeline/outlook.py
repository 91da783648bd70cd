"""A fitted forecaster's forecasts, with their parts and intervals, in the data's own units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.backtest import Backtest, forecasts
from kanops.forecast.pipeline.mix import Member
from kanops.forecast.pipeline.panel import Place, panel_for
from kanops.forecast.pipeline.preparation import Preparation, Prepared
from kanops.forecast.pipeline.spreads import Spread
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series

_CERTAIN = 8  # equal values, for a series to count as constant


class Forecast(NamedTuple):
    """Of one series. Each array is (windows, horizon)."""

    place: Place
    centre: np.ndarray
    ends: dict[float, tuple[np.ndarray, np.ndarray]]
    network_share: float
    parts: dict[str, np.ndarray]  # beside the network's


class Outlook:
    def __init__(self, state: State, raw: Series) -> None:
        self.state, self.horizon = state, state.network.horizon
        self.prepared = Prepared(raw, state.preparation or Preparation(), self.horizon)
        self.series = self.prepared.adjusted(state.layout.season)
        self.layout = state.layout.for_newer(self.series, self.prepared.targets)
        self.panel = panel_for(self.series, self.layout, self.horizon, state.network.lookback)

    def _member(self, name: str) -> Member | None:
        mix = self.state.mix
        if mix is None:
            return None
        if name in mix.members:
            return mix.members[name]
        seasons = self.prepared.preparation.schedule.seasons(self.series.timeline)
        member = Member.of(self.series, name, [self.layout.season, *seasons])
        return mix.completed(member, self.series, name, self.horizon)

    def _limits(self, name: str) -> tuple[float, float]:
        low, high = self.state.bounds or (-np.inf, np.inf)
        if low is None:
            signed = name in self.state.signed or np.nanmin(self.prepared.series.values[name]) < 0
            low = -np.inf if signed else 0
        return low, np.inf if high is None else high

    def forecasts(self, windows: Windows, levels: Sequence[float]) -> Iterator[Forecast]:
        network = forecasts(self.state.network, windows)
        widths = {n: self.state.calibration.half_widths(windows, n) for n in levels}
        for place in self.panel.places(windows):
            name, at = place.name, (place.rows, slice(None), place.channel)
            parts = self.prepared.effect_parts(name, place.steps[:, None] + np.arange(self.horizon))
            own, member = (
                network[at].double().numpy() * place.scale + place.mean,
                self._member(name),
            )
            share, spread = (member.network_share, member.spread) if member else (1.0, None)
            values = self.series.values[name][~np.isnan(self.series.values[name])]
            if np.ptp(values) == 0:
                share, parts = 0.0, {"the constant": np.full_like(own, values[0])} | parts
                spread = Spread(0.0 if len(values) >= _CERTAIN else 0.2 * (abs(values[0]) or 1))
            elif member and share < 1:
                smoothed = member.forecasts(self.series, name, place.steps, self.horizon)
                parts = {member.method: (1 - share) * smoothed} | parts
            free = (share * own if share else np.zeros_like(own)) + sum(parts.values())
            if not np.isfinite(free).all():
                raise ValueError(
                    "the latest values are too far from the training data to forecast; fit again"
                )
            limits = self._limits(name)
            centre, ends = free.clip(*limits), {}
            if (centre != free).any():
                parts["bounds"] = centre - free
            for level in levels:
                half = widths[level][at].double().numpy() * place.scale
                low, high = spread.ends(centre, level) if spread else (centre - half, centre + half)
                ends[level] = low.clip(*limits), high.clip(*limits)
            yield Forecast(place, centre, ends, share, parts)

    def latest(self, levels: Sequence[float]) -> Iterator[tuple[Forecast, np.ndarray, np.ndarray]]:
        """With its true steps, and the step ahead that serves each."""
        schedule, raw = self.prepared.preparation.schedule, self.prepared.raw
        for found in self.forecasts(self.panel.latest(self.state.network.lookback), levels):
            name = found.place.name
            yield found, *schedule.ahead(raw, name, self.series.last_step(name), self.horizon)

    def table(self, levels: Sequence[float]) -> pd.DataFrame:
        ids, steps, rows = [], [], []
        for found, true, places in self.latest(levels):
            ids.append(self.series.ids[found.place.name])
            steps.append(true)
            ends = (end for pair in found.ends.values() for end in pair)
            rows.append(np.concatenate([found.centre, *ends]).T[places])
        names = ["forecast", *(f"forecast-{s}-{n:g}" for n in levels for s in ("lo", "hi"))]
        frame = {
            "unique_id": pd.Series(ids).repeat(self.horizon).to_numpy(),
            "ds": self.prepared.raw.timeline.stamps(np.concatenate(steps)),
        }
        return pd.DataFrame(frame | dict(zip(names, np.concatenate(rows).T, strict=True)))

    def scores_after(
        self, seen: dict[str, int], levels: Sequence[float]
    ) -> list[dict[str, object]]:
        """Of rolling forecasts after those steps, against the values as they came."""
        sizes = (self.horizon, self.state.network.lookback)
        test = Backtest(panel_for(self.prepared.series, self.layout, *sizes, backtest_after=seen))
        errors = torch.full_like(test.actual, torch.nan)
        covered = {level: torch.zeros_like(errors) for level in levels}
        for found in self.forecasts(replace(test.windows, values=self.panel.values), levels):
            place = found.place
            at, values = (
                (place.rows, slice(None), place.channel),
                self.prepared.series.values[place.name],
            )
            rows = (
                place.steps[:, None] + np.arange(self.horizon) - self.series.first_steps[place.name]
            )
            actual = np.where(
                test.actual[at].isnan(), np.nan, values[rows.clip(0, len(values) - 1)]
            )
            errors[at] = torch.from_numpy((found.centre - actual) / place.scale)
            for level, (low, high) in found.ends.items():
                covered[level][at] = torch.from_numpy((low <= actual) & (actual <= high))
        return test.rows(errors, covered)
