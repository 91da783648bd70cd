"""A fitted forecaster's forecasts, with their parts and intervals, in the data's own units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.backtest import Backtest, network_forecasts
from kanops.forecast.pipeline.ensemble import Member, choose_periods, fit_member, weigh_alone
from kanops.forecast.pipeline.panel import Place, build_panel
from kanops.forecast.pipeline.preparation import Preparation, Prepared
from kanops.forecast.pipeline.residual_intervals import Spread, guess_spread
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series

_SURELY_CONSTANT = 8  # After so many equal values, a series gets intervals of no width.


class Forecast(NamedTuple):
    """The forecasts of one series. Each array is (windows, horizon)."""

    place: Place
    centre: np.ndarray
    ends: dict[float, tuple[np.ndarray, np.ndarray]]
    network_share: float
    parts: dict[str, np.ndarray]  # beside the network's


class _Blend(NamedTuple):
    """What stands beside the network in one series' forecast."""

    network_share: float
    parts: dict[str, np.ndarray]
    spread: Spread | None  # None leaves the intervals to the backtest's calibration


class Predictor:
    """A fitted state applied to one set of series."""

    def __init__(self, state: State, raw: Series) -> None:
        self.state = state
        self.horizon = state.network.horizon
        self.prepared = Prepared(raw, state.preparation or Preparation(), self.horizon)
        self.series = self.prepared.remove_effects(state.layout.season)
        self.layout = state.layout.for_newer(self.series, self.prepared.targets)
        self.panel = build_panel(self.series, self.layout, self.horizon, state.network.lookback)

    def _find_member(self, name: str) -> Member | None:
        mix = self.state.mix
        if mix is None:
            return None
        if name in mix.members:
            return mix.members[name]
        seasons = self.prepared.preparation.schedule.seasons(self.series.timeline)
        periods = choose_periods(seasons, self.layout.season, len(self.series.values[name]))
        shares = weigh_alone(self.series, name, periods, self.horizon, mix.usual_share)
        return fit_member(self.series, name, periods, self.horizon, shares)

    def _blend(self, place: Place) -> _Blend:
        values = self.series.values[place.name]
        values = values[~np.isnan(values)]
        if np.ptp(values) == 0:
            constant = np.full((len(place.steps), self.horizon), values[0])
            spread = Spread(0.0) if len(values) >= _SURELY_CONSTANT else guess_spread(values[0])
            return _Blend(0.0, {"the constant": constant}, spread)
        member = self._find_member(place.name)
        if member is None:
            return _Blend(1.0, {}, None)
        parts = {}
        if member.network_share < 1:
            smoothed = member.forecasts(self.series, place.name, place.steps, self.horizon)
            parts["smoothing"] = (1 - member.network_share) * smoothed
        return _Blend(member.network_share, parts, member.spread)

    def _bounds(self, name: str) -> tuple[float, float]:
        low, high = self.state.bounds or (-np.inf, np.inf)
        if low is None:
            is_negative_now = np.nanmin(self.prepared.series.values[name]) < 0
            low = -np.inf if is_negative_now or name in self.state.signed else 0
        return low, np.inf if high is None else high

    def _forecast_steps(self, place: Place) -> np.ndarray:
        return place.steps[:, None] + np.arange(self.horizon)

    def forecasts(self, windows: Windows, levels: Sequence[float]) -> Iterator[Forecast]:
        network = network_forecasts(self.state.network, windows)
        half_widths = {n: self.state.calibration.half_widths(windows, n) for n in levels}
        for place in self.panel.places(windows):
            share, parts, spread = self._blend(place)
            unbounded = np.zeros((len(place.steps), self.horizon)) + sum(parts.values())
            if share:
                scaled = network[place.selection].double().numpy()
                unbounded += share * (scaled * place.scale + place.mean)
            effects = self.prepared.effect_parts(place.name, self._forecast_steps(place), unbounded)
            parts |= effects
            unbounded += sum(effects.values())
            if not np.isfinite(unbounded).all():
                raise ValueError(
                    "the latest values are too far from the training data to forecast; fit again"
                )
            bounds = self._bounds(place.name)
            centre = unbounded.clip(*bounds)
            if (centre != unbounded).any():
                parts["bounds"] = centre - unbounded
            ends = {}
            for level in levels:
                if spread is None:
                    half = half_widths[level][place.selection].double().numpy() * place.scale
                    low, high = centre - half, centre + half
                else:
                    low, high = spread.ends(centre, level)
                ends[level] = low.clip(*bounds), high.clip(*bounds)
            yield Forecast(place, centre, ends, share, parts)

    def latest(self, levels: Sequence[float]) -> Iterator[tuple[Forecast, np.ndarray, np.ndarray]]:
        """Yields each series' last forecast, its true steps, and the step ahead for each."""
        schedule = self.prepared.preparation.schedule
        for found in self.forecasts(self.panel.latest(self.state.network.lookback), levels):
            name = found.place.name
            last = self.series.last_step(name)
            yield found, *schedule.steps_ahead(self.prepared.raw, name, last, self.horizon)

    def table(self, levels: Sequence[float]) -> pd.DataFrame:
        ids = []
        steps = []
        rows = []
        for found, true_steps, served_by in self.latest(levels):
            ids.append(self.series.ids[found.place.name])
            steps.append(true_steps)
            ends = [end for pair in found.ends.values() for end in pair]
            rows.append(np.concatenate([found.centre, *ends]).T[served_by])
        names = ["forecast", *(f"forecast-{s}-{n:g}" for n in levels for s in ("lo", "hi"))]
        frame = {
            "unique_id": pd.Series(ids).repeat(self.horizon).to_numpy(),
            "ds": self.prepared.raw.timeline.stamps(np.concatenate(steps)),
        }
        return pd.DataFrame(frame | dict(zip(names, np.concatenate(rows).T, strict=True)))

    def score_after(self, seen: dict[str, int], levels: Sequence[float]) -> list[dict[str, object]]:
        """Scores rolling forecasts after the steps `seen`, against the values as they came."""
        observed = self.prepared.series
        lookback = self.state.network.lookback
        test = Backtest(build_panel(observed, self.layout, self.horizon, lookback, seen))
        errors = torch.full_like(test.actual, torch.nan)
        covered = {level: torch.zeros_like(errors) for level in levels}
        for found in self.forecasts(replace(test.windows, values=self.panel.values), levels):
            place = found.place
            values = observed.values[place.name]
            rows = self._forecast_steps(place) - self.series.first_steps[place.name]
            actual = values[rows.clip(0, len(values) - 1)]
            actual = np.where(test.actual[place.selection].isnan(), np.nan, actual)
            errors[place.selection] = torch.from_numpy((found.centre - actual) / place.scale)
            for level, (low, high) in found.ends.items():
                covered[level][place.selection] = torch.from_numpy(
                    (low <= actual) & (actual <= high)
                )
        return test.score_rows(errors, covered)
