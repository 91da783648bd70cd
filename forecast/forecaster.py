"""`Forecaster`: fit, predict, backtest, save and load."""

import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from kanops.forecast import auto, storage
from kanops.forecast.backtest import Backtest, forecasts, seasonal_naive
from kanops.forecast.fitting import Fitted, Task, fit, usable_device
from kanops.forecast.intervals import SPREAD_ROWS, Calibration, checked_levels
from kanops.forecast.panel import Layout, Panel, Part, shortest_length, split
from kanops.forecast.presets import PRESETS, Preset, preset
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.reader import read
from kanops.forecast.reading.series import Series
from kanops.forecast.storage import State
from kanops.forecast.training import Session, agree, rank_and_size
from kanops.models.base import ForecastModel
from kanops.models.signal import find_periods
from kanops.nn.base import whole_number

_KEPT_ROWS = 1000  # of each series, beyond one window, in a fitted forecaster
_DEFAULT_LEVELS = (80, 95)
PathLike = str | os.PathLike[str]


class Forecaster:
    """Forecasts `horizon` steps of every series in a file, frame or array.

    `model` is "auto" or a name from `kanops forecast --help`. "auto" fits a CycleKAN sized to the
    data, and uses seasonal naive instead if that does better in the backtest. `settings` changes a
    model's constructor arguments or its training (`epochs`, `rate`, `batch`).
    """

    def __init__(
        self,
        horizon: int,
        model: str = "auto",
        lookback: int | None = None,
        seed: int = 0,
        *,
        settings: dict[str, Any] | None = None,
        device: str = "cpu",
        verbose: bool = True,
    ) -> None:
        if model != "auto" and model not in PRESETS:
            raise ValueError(f"there is no model {model!r}; choose from auto, {', '.join(PRESETS)}")
        self.horizon, self.model = whole_number("horizon", horizon), model
        self.lookback = None if lookback is None else whole_number("lookback", lookback, least=2)
        self.seed = whole_number("seed", seed, 0, 2**31)
        self.settings, self.device, self.verbose = dict(settings or {}), device, verbose
        self._fitted: State | None = None

    @property
    def _state(self) -> State:
        if self._fitted is None:
            raise RuntimeError(
                "this Forecaster is not fitted: call fit(data) or Forecaster.load(path)"
            )
        return self._fitted

    @property
    def network(self) -> ForecastModel:
        """The fitted `nn.Module`. It works on standardised values."""
        return self._state.network

    def _say(self, *lines: str) -> None:
        for line in lines if self.verbose and rank_and_size()[0] == 0 else ():
            print(line, file=sys.stderr)

    def _read(self, data: Any, like: Series | None = None) -> Series:
        timeline = None if like is None else like.timeline
        series = data if isinstance(data, Series) else read(data, ReadOptions(), timeline)
        if timeline and series.timeline != timeline:
            series = read(series.frame(), ReadOptions(missing=()), timeline)
        self._say(*(f"note: {note}" for note in series.notes))
        return series

    def _check_length(self, series: Series, targets: list[str]) -> None:
        needed = shortest_length(self.horizon)
        while self.lookback and split(needed, self.horizon)[0] < self.lookback + self.horizon:
            needed += 1
        length = max(int(np.isfinite(series.values[name]).sum()) for name in targets)
        if length < needed:
            fits = (
                f", or a horizon of {(length - 6) // 2} at most"
                if length >= 8 and not self.lookback
                else ""
            )
            lookback = f" with a look-back of {self.lookback}" if self.lookback else ""
            raise ValueError(
                f"the series is too short: it has {length} values, and a horizon of {self.horizon}"
                f"{lookback} needs {needed}{fits}"
            )

    def _panel(self, series: Series, layout: Layout, lookback: int, **options: Any) -> Panel:
        return Panel(
            series, layout, self.horizon, max(lookback, layout.season, SPREAD_ROWS), **options
        )

    def _training_panel(self, series: Series, layout: Layout) -> Panel:
        training = self._panel(series, layout, 1).training_series
        seasons = [*series.timeline.seasons[:1], *find_periods(training, most=1)]
        layout = replace(layout, season=next((s for s in seasons if s <= len(training)), 1))
        longest = min(auto.LONGEST_LOOKBACK, len(training))
        return self._panel(series, layout, self.lookback or longest)

    def _choose(self, panel: Panel, series: Series) -> tuple[Preset, int]:
        lookback = self.lookback or auto.usual_lookback(panel)
        task = panel.task(lookback)
        for windows, part in (
            (task.train, "first 70%"),
            (task.validation, "stretch from 70% to 80%"),
        ):
            if not windows:
                raise ValueError(
                    f"the {part} of the data has no observed target; fit on the data after the gap"
                )
        if self.model == "auto":
            chosen, lookback = auto.choose(panel, series.timeline.seasons, self.lookback, self.seed)
        else:
            chosen = preset(self.model, panel.values.shape[1])
        if self.model == "seasonal-naive":
            chosen, lookback = chosen.changed(period=panel.layout.season), panel.layout.season
        return chosen.changed(**self.settings), lookback

    def fit(
        self,
        data: Any,
        targets: str | Iterable[str] | None = None,
        *,
        checkpoints: PathLike | None = None,
        snapshots: bool = False,
    ) -> Self:
        """Trains on the first 70%, stops early on the next 10%, backtests and calibrates on the
        rest, and then trains afresh on everything.

        `data` is whatever `read_series` takes, or its result. With `targets`, the other columns are
        past covariates. `checkpoints` is a folder: a killed run resumes from it to the same result.
        `snapshots` keeps each epoch's weights for `kanops explain`.
        """
        series = self._read(data)
        names = (
            None
            if targets is None
            else [targets]
            if isinstance(targets, str)
            else list(map(str, targets))
        )
        layout = Layout.of(series, names, self.horizon)
        self._check_length(series, layout.targets)
        panel = self._training_panel(series, layout)
        chosen, lookback = self._choose(panel, series)
        kept: list[dict[str, Tensor]] = []

        def run(recipe: Preset, task: Task, stage: str, record: bool = False) -> Fitted:
            path = None if checkpoints is None else Path(checkpoints, f"{stage}.checkpoint")
            fitted = fit(recipe, task, self.seed, Session(self.verbose, path, record), self.device)
            kept.extend(fitted.history.snapshots)
            return fitted

        trial = run(chosen, panel.task(lookback), "backtest", snapshots)
        backtest = Backtest(trial.model, panel)
        ours, naive = agree(*backtest.mean_errors())
        name = "cyclekan" if self.model == "auto" else self.model
        verdict = (
            f"backtest MAE in standard deviations: {name} (look-back {lookback}) {ours:.3f}, "
            f"seasonal naive (period {panel.layout.season}) {naive:.3f}"
        )
        if self.model == "auto" and not ours < naive:
            verdict += ". Seasonal naive wins, so the forecast uses it"
            name, errors = "seasonal-naive", backtest.naive_errors
            final = Fitted(seasonal_naive(panel), {"period": panel.layout.season}, trial.history)
            kept.clear()
        else:
            everything = panel.windows(lookback, Part.TRAIN, Part.VALIDATION, Part.BACKTEST)
            again = chosen.changed(**trial.settings, epochs=trial.history.best_epoch)
            final, errors = (
                run(again, Task(everything, None, panel.training_series), "final"),
                backtest.errors,
            )
        self._say(verdict)
        self._fitted = State(
            name,
            final.model,
            final.settings,
            panel.layout,
            series.tail(final.model.lookback + self.horizon + _KEPT_ROWS),
            Calibration.of(backtest.windows, errors),
            backtest.rows(errors, {}),
            verdict,
            trial.history.validation,
            kept,
        )
        return self

    def predict(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """The steps after the fitted data or, with no refit, after the newer history in `data`.

        The columns are unique_id, ds, forecast, and forecast-lo-L and forecast-hi-L for each level.
        """
        state, levels = self._state, checked_levels(level)
        series = state.history if data is None else self._read(data, state.history)
        layout, lookback = state.layout.for_newer(series), state.network.lookback
        longest = max(len(series.values[name]) for name in layout.names)
        if longest < min(lookback, max(map(len, state.history.values.values()))):
            raise ValueError(
                f"the history is too short: it has {longest} steps, and the model reads {lookback}"
            )
        panel = self._panel(series.tail(lookback + self.horizon + _KEPT_ROWS), layout, lookback)
        windows = panel.latest(lookback)
        mean, scale = (np.array(values)[:, None] for values in (layout.mean, layout.scale))
        centre = panel.by_series(forecasts(state.network, windows)) * scale + mean
        for row, name in enumerate(layout.names):
            if np.nanmin(series.values[name]) == np.nanmax(series.values[name]):
                centre[row], scale[row] = np.nanmin(series.values[name]), 0
        if not np.isfinite(centre).all():
            raise ValueError(
                "the latest values are too far from the training data to forecast; fit again"
            )

        steps = np.array([series.last_step(n) for n in layout.names])[:, None] + np.arange(
            1, self.horizon + 1
        )
        columns = {"forecast": centre}
        for each in levels:
            half = panel.by_series(state.calibration.half_widths(windows, each)) * scale
            columns |= {
                f"forecast-lo-{each:g}": centre - half,
                f"forecast-hi-{each:g}": centre + half,
            }
        wanted = np.isin(layout.names, layout.targets)
        ids = pd.Series([series.ids[name] for name in layout.names])[wanted].repeat(self.horizon)
        frame = {"unique_id": ids.to_numpy(), "ds": series.timeline.stamps(steps[wanted].ravel())}
        return pd.DataFrame(
            frame | {name: values[wanted].ravel() for name, values in columns.items()}
        )

    def backtest(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """Each target's mae, rmse and seasonal_naive_mae over rolling forecasts, in its own units.

        Without `data` these are from the last fifth of the fitted data, before the model had seen
        it. With `data` they are from its steps after the fitted data, and coverage-L is added: the
        percentage of values inside each interval.
        """
        state = self._state
        rows, series = state.backtest, state.history
        if data is not None:
            series = self._read(data, state.history)
            seen = {name: state.history.last_step(name) for name in state.history.values}
            layout = state.layout.for_newer(series)
            test = Backtest(
                state.network,
                self._panel(series, layout, state.network.lookback, backtest_after=seen),
            )
            rows = test.rows(
                test.errors,
                {n: state.calibration.half_widths(test.windows, n) for n in checked_levels(level)},
            )
        return pd.DataFrame([row | {"unique_id": series.ids[row["unique_id"]]} for row in rows])

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. It includes the latest data."""
        arguments = {
            key: getattr(self, key) for key in ("horizon", "model", "lookback", "seed", "settings")
        }
        storage.write(Path(path), self._state, arguments)

    @classmethod
    def load(cls, path: PathLike, *, device: str = "cpu", verbose: bool = True) -> Self:
        state, arguments = storage.read(Path(path))
        forecaster = cls(**arguments, device=device, verbose=verbose)
        state.network.to(usable_device(device))
        forecaster._fitted = state
        return forecaster
