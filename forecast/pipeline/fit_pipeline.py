"""What `Forecaster.fit` does, in order: choose, train, backtest, and train again on everything."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from kanops.forecast.learning.distributed import broadcast
from kanops.forecast.learning.fitting import Fitted, Task, fit
from kanops.forecast.learning.presets import Preset, resolve
from kanops.forecast.learning.training import History, Session
from kanops.forecast.pipeline import auto, ensemble
from kanops.forecast.pipeline.backtest import Backtest, network_forecasts, seasonal_naive
from kanops.forecast.pipeline.conformal_intervals import Calibration, calibrate
from kanops.forecast.pipeline.ensemble import Mix, Shares
from kanops.forecast.pipeline.panel import (
    Layout,
    Panel,
    Part,
    build_panel,
    fit_layout,
    longest_horizon,
    shortest_length,
    split,
)
from kanops.forecast.pipeline.preparation import Prepared
from kanops.forecast.pipeline.smoothing import LEAST_VALUES
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series
from kanops.models.signal import find_periods

KEPT_ROWS = 1000  # A fitted forecaster keeps so many of each series, beyond one window.
_STAGES = ("backtest", "final")

# The final network has seen the backtest's targets, so it has no excuse to do much worse on them,
# nor to move the forecast by many times the backtest's error.
_REFIT_WINDOWS = 400
_MOST_REFIT_ERROR = 1.25
_MOST_REFIT_MOVE = 5
_ROUNDING = 1e-6


def remove_checkpoints(folder: Path) -> None:
    """Removes a finished fit's checkpoints, and any that a killed one left half written."""
    for stage in _STAGES:
        for path in [folder / f"{stage}.checkpoint", *folder.glob(f".*{stage}.checkpoint")]:
            path.unlink(missing_ok=True)


class _BacktestResult(NamedTuple):
    shares: dict[str, Shares]  # under `auto`
    rows: list[dict[str, Any]]
    calibration: Calibration
    findings: list[str]


@dataclass
class FitPipeline:
    prepared: Prepared
    model: str
    lookback: int | None
    seed: int
    settings: dict[str, Any]
    device: str
    session: Session  # its checkpoint is a folder
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        self.horizon = self.prepared.horizon
        self.is_auto = self.model == "auto"
        self.preset_name = "cyclekan" if self.is_auto else self.model
        self.seasons = self.prepared.preparation.schedule.seasons(self.prepared.raw.timeline)

    def run(self) -> State:
        has_network = self._has_enough_for_a_network()
        season, until = self._find_season_and_backtest()

        # What the backtest scores must not shape the effects, the network or the smoothing.
        series = self.prepared.remove_effects(season, until)
        layout = replace(self._fit_layout(series), season=season)
        panel = self._build_panel(series, layout)
        if has_network:
            name = self.preset_name
            preset, lookback = self._choose_preset(panel)
            tested = self._train(preset, panel.task(lookback), "backtest")
        else:
            name = "seasonal-naive"
            tested = Fitted(seasonal_naive(panel), {"period": season}, History())
        shares, rows, calibration, findings = self._backtest(series, panel, tested, has_network)

        series = self.prepared.remove_effects(season)
        final = tested
        if has_network:
            final = self._refit(preset, tested, self._build_panel(series, layout))
        mix = None
        if self.is_auto:
            mix = self._fit_mix(series, layout, shares)
            findings.append(f"the forecast is {mix.describe(name)}")
        raw = self.prepared.raw
        return State(
            name=name,
            network=final.model,
            settings=final.settings,
            layout=layout,
            history=self._recent_history(layout, final.model.lookback),
            calibration=calibration,
            backtest=rows,
            verdict="; ".join(findings),
            validation=tested.history.validation,
            snapshots=tested.history.snapshots,
            preparation=replace(self.prepared.preparation, effects=self.prepared.effects),
            mix=mix,
            signed=tuple(n for n in layout.targets if np.nanmin(raw.values[n]) < 0),
        )

    def _has_enough_for_a_network(self) -> bool:
        """Warns if `auto` has to do without one, and raises if a network was asked for."""
        series = self.prepared.series
        names = self.prepared.targets or series.values
        length = max(int(np.isfinite(series.values[name]).sum()) for name in names)
        needed = shortest_length(self.horizon)
        while self.lookback and split(needed, self.horizon)[0] < self.lookback + self.horizon:
            needed += 1
        if length >= needed:
            return True
        if length < LEAST_VALUES:
            raise ValueError(
                f"the series is too short: it has {length} values, and needs {LEAST_VALUES}"
            )
        lookback = f" with a look-back of {self.lookback}" if self.lookback else ""
        lack = f"it has {length} values, and a horizon of {self.horizon}{lookback} needs {needed}"
        if self.is_auto and not self.lookback:
            warnings.warn(
                f"the series is thin, so the forecast is a rough one with no network: {lack}",
                stacklevel=4,
            )
            return False
        if not self.lookback and longest_horizon(length) >= 1:
            lack += f", or a horizon of {longest_horizon(length)} at most"
        raise ValueError(f"the series is too short for this network (auto needs none): {lack}")

    def _find_season_and_backtest(self) -> tuple[int, dict[str, int]]:
        """Returns the main cycle's length, and each series' first step of the backtest."""
        series = self.prepared.series
        panel = self._build_panel(series, self._fit_layout(series))
        training = panel.training_series
        seasons = [*self.seasons[:1], *find_periods(training, most=1)]
        season = next((s for s in seasons if s <= len(training)), 1)
        return season, panel.backtest_starts()

    def _fit_layout(self, series: Series) -> Layout:
        roles = self.prepared.preparation.roles
        width = len(roles.targets) + len(roles.past) if roles.by_id else None
        return fit_layout(series, self.prepared.targets, self.horizon, width)

    def _build_panel(self, series: Series, layout: Layout) -> Panel:
        longest = min(auto.LONGEST_LOOKBACK, max(map(len, series.values.values())))
        return build_panel(series, layout, self.horizon, self.lookback or longest)

    def _choose_preset(self, panel: Panel) -> tuple[Preset, int]:
        """Returns the network's settings and its look-back."""
        lookback = self.lookback or auto.usual_lookback(panel)
        task = panel.task(lookback)
        if not task.train or not task.validation:
            part = "stretch from 70% to 80%" if task.train else "first 70%"
            raise ValueError(
                f"the {part} of the data has no observed target; fit on the data after the gap"
            )
        chosen: dict[str, Any] = {}
        if self.is_auto:
            chosen, lookback = auto.choose_settings(panel, self.seasons, self.lookback, self.seed)
        elif self.model == "seasonal-naive":
            lookback = panel.layout.season
            chosen = {"period": lookback}
        channels = panel.values.shape[1]
        return resolve(self.preset_name, channels, chosen=chosen, given=self.settings), lookback

    def _train(self, preset: Preset, task: Task, stage: str) -> Fitted:
        folder = self.session.checkpoint
        session = replace(
            self.session,
            checkpoint=None if folder is None else folder / f"{stage}.checkpoint",
            snapshots=self.session.snapshots and stage == "backtest",
        )
        return fit(preset, task, self.seed, session, self.device)

    def _backtest(
        self, series: Series, panel: Panel, tested: Fitted, has_network: bool
    ) -> _BacktestResult:
        if not has_network and not len(panel.windows(1, Part.BACKTEST)):
            nothing = Calibration.none(self.horizon, panel.values.shape[1])
            return _BacktestResult({}, [], nothing, [])
        test = Backtest(panel)
        errors = test.errors(tested.model)
        compared = {}
        shares: dict[str, Shares] = {}
        if has_network:
            compared[f"{self.preset_name} (look-back {tested.model.lookback})"] = errors
        if self.is_auto:
            replay = self._replay(series, test, tested if has_network else None)
            shares = replay.shares
            errors = replay.combined - test.actual
            compared["smoothing"] = replay.without_network - test.actual
            if has_network:
                compared["their mix"] = errors
        compared[f"seasonal naive (period {panel.layout.season})"] = test.naive_errors
        listed = ", ".join(f"{label} {e.abs().nanmean():.3f}" for label, e in compared.items())
        findings = [f"backtest MAE in standard deviations: {listed}"]
        calibration = calibrate(test.windows, errors)
        return _BacktestResult(shares, test.score_rows(errors, {}), calibration, findings)

    def _periods(self, series: Series, layout: Layout) -> dict[str, list[int]]:
        return {
            name: ensemble.choose_periods(self.seasons, layout.season, len(series.values[name]))
            for name in layout.targets
        }

    def _replay(
        self, series: Series, test: Backtest, tested: Fitted | None
    ) -> ensemble.PanelReplay:
        """Starts at the validation part, which gives the first weights and is not scored."""
        panel = test.panel
        earlier = panel.windows(1, Part.VALIDATION).thinned(len(test.windows))
        origins = torch.cat([earlier.origins, test.windows.origins]).sort().values
        windows = replace(test.windows, origins=origins)
        network = None if tested is None else network_forecasts(tested.model, windows)
        replay = ensemble.replay_panel(
            series, self._periods(series, panel.layout), panel, windows, network
        )
        scored = torch.searchsorted(origins, test.windows.origins)
        return replay._replace(
            combined=replay.combined[scored], without_network=replay.without_network[scored]
        )

    def _fit_mix(self, series: Series, layout: Layout, shares: dict[str, Shares]) -> Mix:
        usual_share = float(np.mean([own.network for own in shares.values()] or [0.0]))
        members = {}
        for name, periods in self._periods(series, layout).items():
            own = shares.get(name)
            if own is None:
                own = ensemble.weigh_alone(series, name, periods, self.horizon, usual_share)
            members[name] = ensemble.fit_member(series, name, periods, self.horizon, own)
        return Mix(usual_share, members)

    def _refit(self, preset: Preset, tested: Fitted, panel: Panel) -> Fitted:
        """Trains afresh on all the data, and keeps the tested network if that went wrong."""
        lookback = tested.model.lookback
        everything = panel.windows(lookback, Part.TRAIN, Part.VALIDATION, Part.BACKTEST)
        again = preset.changed(**tested.settings, epochs=tested.history.best_epoch)
        final = self._train(again, Task(everything, None, panel.training_series), "final")

        test = Backtest(panel, _REFIT_WINDOWS)
        latest = panel.latest(lookback)
        move = network_forecasts(final.model, latest) - network_forecasts(tested.model, latest)
        before, after, moved = broadcast(
            float(test.errors(tested.model).abs().nanmean()),
            float(test.errors(final.model).abs().nanmean()),
            float(move.abs().mean()),
        )
        keeps_its_error = after <= _MOST_REFIT_ERROR * before + _ROUNDING
        if keeps_its_error and moved <= _MOST_REFIT_MOVE * before + _ROUNDING:
            return final
        self.say("note: training on all the data made the model worse, so the tested one is kept")
        return tested

    def _recent_history(self, layout: Layout, lookback: int) -> Series:
        raw = self.prepared.raw
        schedule = self.prepared.preparation.schedule
        past_steps = schedule.true_steps(raw.timeline, lookback + self.horizon + KEPT_ROWS)
        future_steps = max(raw.last_step(n) - raw.last_observed(n) for n in layout.targets)
        return raw.tail(past_steps + future_steps)
