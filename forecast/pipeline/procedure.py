"""What `Forecaster.fit` does, in order."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kanops.forecast.learning.fitting import Fitted, Task, fit
from kanops.forecast.learning.presets import Preset, resolve
from kanops.forecast.learning.training import History, Session, agree
from kanops.forecast.pipeline import auto, mix
from kanops.forecast.pipeline.backtest import Backtest, forecasts, seasonal_naive
from kanops.forecast.pipeline.intervals import Calibration
from kanops.forecast.pipeline.panel import Layout, Panel, Part, panel_for, shortest_length, split
from kanops.forecast.pipeline.preparation import Prepared
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series
from kanops.models.signal import find_periods

KEPT_ROWS = 1000  # of each series, beyond one window, in a fitted forecaster
_LEAST_VALUES = 3


@dataclass
class Procedure:
    prepared: Prepared
    model: str
    lookback: int | None
    seed: int
    settings: dict[str, Any]
    device: str
    session: Session  # its checkpoint is a folder
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        self.horizon, self.is_auto = self.prepared.horizon, self.model == "auto"
        self.seasons = self.prepared.preparation.schedule.seasons(self.prepared.raw.timeline)

    def _has_enough_for_a_network(self) -> bool:
        series, needed = self.prepared.series, shortest_length(self.horizon)
        while self.lookback and split(needed, self.horizon)[0] < self.lookback + self.horizon:
            needed += 1
        names = self.prepared.targets or series.values
        length = max(int(np.isfinite(series.values[name]).sum()) for name in names)
        if length >= needed:
            return True
        lookback = f" with a look-back of {self.lookback}" if self.lookback else ""
        lack = f"it has {length} values, and a horizon of {self.horizon}{lookback} needs {needed}"
        if length < _LEAST_VALUES:
            raise ValueError(f"the series is too short: it has {length} values, and needs 3")
        if self.is_auto and not self.lookback:
            warnings.warn(
                f"the series is thin, so the forecast is a rough one with no network: {lack}",
                stacklevel=4,
            )
            return False
        way = f", or a horizon of {(length - 6) // 2} at most" * (length >= 8 and not self.lookback)
        raise ValueError(f"the series is too short for this network (auto needs none): {lack}{way}")

    def _layout(self, series: Series) -> Layout:
        roles = self.prepared.preparation.roles
        width = len(roles.targets) + len(roles.past) if roles.by_id else None
        return Layout.of(series, self.prepared.targets, self.horizon, width)

    def _panel(self, series: Series, layout: Layout) -> Panel:
        longest = min(auto.LONGEST_LOOKBACK, max(map(len, series.values.values())))
        return panel_for(series, layout, self.horizon, self.lookback or longest)

    def _choose(self, panel: Panel) -> tuple[Preset, int]:
        lookback = self.lookback or auto.usual_lookback(panel)
        chosen: dict[str, Any] = {}
        task = panel.task(lookback)
        for windows, part in (
            (task.train, "first 70%"),
            (task.validation, "stretch from 70% to 80%"),
        ):
            if not windows:
                raise ValueError(
                    f"the {part} of the data has no observed target; fit on the data after the gap"
                )
        if self.is_auto:
            chosen, lookback = auto.choose(panel, self.seasons, self.lookback, self.seed)
        elif self.model == "seasonal-naive":
            chosen, lookback = {"period": panel.layout.season}, panel.layout.season
        name, channels = "cyclekan" if self.is_auto else self.model, panel.values.shape[1]
        return resolve(name, channels, chosen=chosen, given=self.settings), lookback

    def _train(self, preset: Preset, task: Task, stage: str) -> Fitted:
        folder = self.session.checkpoint
        session = replace(
            self.session,
            checkpoint=folder and Path(folder, f"{stage}.checkpoint"),
            snapshots=self.session.snapshots and stage == "backtest",
        )
        return fit(preset, task, self.seed, session, self.device)

    def _refit(self, preset: Preset, trial: Fitted, panel: Panel) -> Fitted:
        """On all the data. It has seen the backtest's targets, so it has no excuse to do worse."""
        everything = panel.windows(trial.model.lookback, Part.TRAIN, Part.VALIDATION, Part.BACKTEST)
        again = preset.changed(**trial.settings, epochs=trial.history.best_epoch)
        final = self._train(again, Task(everything, None, panel.training_series), "final")
        test, latest = Backtest(panel, 400), panel.latest(trial.model.lookback)
        before, after = (float(test.errors(f.model).abs().nanmean()) for f in (trial, final))
        moved = float(
            (forecasts(final.model, latest) - forecasts(trial.model, latest)).abs().mean()
        )
        before, after, moved = agree(before, after, moved)
        if after <= 1.25 * before + 1e-6 and moved <= 5 * before + 1e-6:
            return final
        self.say("note: training on all the data made the model worse, so the tested one is kept")
        return trial

    def _members(
        self, series: Series, layout: Layout, until: dict[str, int]
    ) -> dict[str, mix.Member]:
        periods = [layout.season, *self.seasons]
        return {n: mix.Member.of(series, n, periods, until.get(n)) for n in layout.targets}

    def run(self) -> State:
        prepared, has_network = self.prepared, self._has_enough_for_a_network()
        panel = self._panel(prepared.series, self._layout(prepared.series))
        training, until = panel.training_series, panel.backtest_starts()
        seasons = [*self.seasons[:1], *find_periods(training, most=1)]
        season = next((s for s in seasons if s <= len(training)), 1)

        # What the backtest scores must not shape the effects, the network or the smoothing.
        series = prepared.adjusted(season, until)
        layout = replace(self._layout(series), season=season)
        panel = self._panel(series, layout)
        if has_network:
            preset, lookback = self._choose(panel)
            trial = self._train(preset, panel.task(lookback), "backtest")
            name = "cyclekan" if self.is_auto else self.model
        else:
            name, trial = (
                "seasonal-naive",
                Fitted(seasonal_naive(panel), {"period": season}, History()),
            )
        test = Backtest(panel) if has_network or len(panel.windows(1, Part.BACKTEST)) else None
        blend = mix.Mix(0.0, 0.0, {}) if self.is_auto else None
        rows, findings, calibration = [], [], Calibration.none(self.horizon, panel.values.shape[1])
        if test:
            errors = test.errors(trial.model)
            scores = {f"{name} (look-back {trial.model.lookback})": errors} if has_network else {}
            if self.is_auto:
                blend, scores["smoothing"], errors = self._blend(
                    series, until, test, errors, has_network
                )
                scores |= {"their mix": errors} if has_network else {}
            scores[f"seasonal naive (period {season})"] = test.naive_errors
            listed = ", ".join(f"{label} {e.abs().nanmean():.3f}" for label, e in scores.items())
            findings.append(f"backtest MAE in standard deviations: {listed}")
            rows, calibration = test.rows(errors, {}), Calibration.of(test.windows, errors)

        series = prepared.adjusted(season)
        final = self._refit(preset, trial, self._panel(series, layout)) if has_network else trial
        if blend:
            for target, member in self._members(series, layout, {}).items():
                blend.members[target] = blend.completed(member, series, target, self.horizon)
            findings.append(f"the forecast is {blend.describe(name)}")
        preparation, raw = replace(prepared.preparation, effects=prepared.effects), prepared.raw
        beyond = max(raw.last_step(n) - raw.last_observed(n) for n in layout.targets)
        kept = final.model.lookback + self.horizon + KEPT_ROWS
        return State(
            name,
            final.model,
            final.settings,
            layout,
            raw.tail(preparation.schedule.true_steps(raw.timeline, kept) + beyond),
            calibration,
            rows,
            "; ".join(findings),
            trial.history.validation,
            trial.history.snapshots,
            preparation,
            blend,
            signed=tuple(n for n in layout.targets if np.nanmin(raw.values[n]) < 0),
        )

    def _blend(
        self,
        series: Series,
        until: dict[str, int],
        test: Backtest,
        errors: torch.Tensor,
        weigh: bool,
    ) -> tuple[mix.Mix, torch.Tensor, torch.Tensor]:
        """The shares, the smoothing methods' errors, and those of the mix."""
        panel, windows = test.panel, test.windows
        members = self._members(series, panel.layout, until)
        smoothing = mix.smoothed(members, series, panel, windows) - test.actual
        found = (
            mix.weighed(members, panel, windows, errors, smoothing) if weigh else mix.Mix(0, 0, {})
        )
        usual, walk = agree(found.usual_share, found.walk_share)
        found = mix.Mix(usual, walk, {})
        shares = torch.zeros(len(windows), 1, errors.shape[2])
        for place in panel.places(windows):
            shares[place.rows, 0, place.channel] = found.share(members[place.name])
        return found, smoothing, torch.lerp(smoothing, errors, shares)
