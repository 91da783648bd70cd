"""`Forecaster`: fit, predict, backtest, save and load."""

import math
import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from kanops.arguments import check_integer
from kanops.forecast.learning.distributed import is_main_process
from kanops.forecast.learning.fitting import usable_device
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.learning.training import Session
from kanops.forecast.pipeline import storage
from kanops.forecast.pipeline.categories import add_indicators, describe_unknown_words, find_levels
from kanops.forecast.pipeline.conformal_intervals import check_levels
from kanops.forecast.pipeline.fit_pipeline import FitPipeline
from kanops.forecast.pipeline.prediction import Predictor
from kanops.forecast.pipeline.preparation import Preparation, Prepared, plan_preparation
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.reader import read
from kanops.forecast.reading.series import MOST_NAMED, Series
from kanops.models.base import ForecastModel

_DEFAULT_LEVELS = (80, 95)
# So many notes are printed, and so many of the fit's own are saved.
_MOST_PRINTED_NOTES = 12
_MOST_SAVED_NOTES = 100
_LARGEST_SEED = 2**31
PathLike = str | os.PathLike[str]


def read_like(data: Any, earlier: Series, given: ReadOptions | None = None) -> Series:
    """Reads with the options that `earlier` was read with, unless they do not suit these data."""
    given = given or ReadOptions()
    remembered = asdict(earlier.options or ReadOptions())
    remembered = {
        k: v for k, v in remembered.items() if v is not None and getattr(given, k) is None
    }
    if remembered:
        try:
            series = read(data, replace(given, **remembered), earlier.timeline)
        except ValueError:
            pass
        else:
            series.notes.append(f"read as at the fit, with {remembered}")
            return series
    return read(data, given, earlier.timeline)


class Forecaster:
    """Forecasts `horizon` steps of every series in a file, frame or array.

    Args:
        horizon: Steps ahead.
        model: "auto" mixes a CycleKAN, sized to the data, with smoothing methods.
            Otherwise a name from `kanops forecast --help`.
        lookback: Steps that the network reads. By default it is chosen on validation data.
        seed: Of the network's start and batches.
        settings: Changes the model's constructor arguments or its training (`epochs`, `rate`).
        device: "cpu" or "cuda".
        verbose: Whether notes and progress go to standard error.
        country: Learns the effects of its public holidays: a code such as "US" or "DE-BY".
        bounds: The least and the greatest forecast. With no least, a series that has never been
            negative stays at or above zero; `-math.inf` lifts that.

    Examples:
        >>> from kanops.forecast import Forecaster
        >>> values = 10 + torch.sin(torch.arange(100) / 2) + 0.1 * torch.randn(100)
        >>> table = Forecaster(horizon=3, verbose=False).fit(values).predict(level=80)
        >>> list(table)
        ['unique_id', 'ds', 'forecast', 'forecast-lo-80', 'forecast-hi-80']
    """

    country: str | None = None
    bounds: tuple[float | None, float | None] = (None, None)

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
        country: str | None = None,
        bounds: tuple[float | None, float | None] = (None, None),
    ) -> None:
        if model != "auto" and model not in PRESETS:
            raise ValueError(f"there is no model {model!r}; choose from auto, {', '.join(PRESETS)}")
        self.horizon = check_integer("horizon", horizon)
        self.model = model
        self.lookback = None if lookback is None else check_integer("lookback", lookback, least=2)
        self.seed = check_integer("seed", seed, least=0, most=_LARGEST_SEED)
        self.settings = dict(settings or {})
        self.device = device
        self.verbose = verbose
        low, high = (None if end is None else float(end) for end in bounds)
        if not (low or 0) < (math.inf if high is None else high):
            raise ValueError(
                f"the lower bound (0 unless given) must be below the upper; got {bounds}"
            )
        self.country = country
        self.bounds = (low, high)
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

    def _say(self, line: str) -> None:
        if self.verbose and is_main_process():
            print(line, file=sys.stderr)

    def _note(self, notes: list[str]) -> None:
        for note in notes[:_MOST_PRINTED_NOTES]:
            self._say(f"note: {note}")
        if len(notes) > _MOST_PRINTED_NOTES:
            self._say(f"note: and {len(notes) - _MOST_PRINTED_NOTES} more")

    def _warn(self, messages: list[str]) -> None:
        """These are said even if the notes are not."""
        if self.verbose:
            self._note(messages)
            return
        for message in messages:
            warnings.warn(message, stacklevel=3)

    def _build_predictor(self, data: Any) -> Predictor:
        state = self._state
        if data is None:
            return Predictor(state, state.history)
        timeline = state.history.timeline
        series = data if isinstance(data, Series) else read_like(data, state.history)
        levels = (state.preparation or Preparation()).levels or {}
        self._warn(describe_unknown_words(series, levels))
        series = add_indicators(series, levels)
        if series.timeline != timeline:
            regridded = read(series.frame(), ReadOptions(missing=()), timeline)
            series = replace(regridded, columns=series.columns)
        self._note(series.notes)
        predictor = Predictor(state, series)
        self._note(predictor.prepared.notes)
        if new := [n for n in predictor.series.values if n not in predictor.layout.names]:
            named = new[:MOST_NAMED]
            self._warn([f"{named} were not in the fit and are not forecast; fit again to add them"])
        self._warn(predictor.prepared.describe_unseen_covariates())
        return predictor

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

        Args:
            data: Whatever `read_series` takes, or its result.
            targets: The columns to forecast. The others are covariates: known ahead if they are
                filled in for a horizon after the targets end, and otherwise past ones. A known
                one may be in words, such as yes and no.
            checkpoints: A folder. A killed run resumes from it to the same result.
            snapshots: Keeps each epoch's weights for `kanops explain`.
        """
        series = data if isinstance(data, Series) else read(data, ReadOptions())
        self._note(series.notes)
        if isinstance(targets, str):
            targets = [targets]
        names = [] if targets is None else [str(target) for target in targets]
        notes: list[str] = []
        levels = find_levels(series, names, self.horizon)
        series = add_indicators(series, levels)
        preparation = plan_preparation(series, names, self.horizon, self.country, notes)
        preparation = replace(preparation, levels=levels)
        self._note(notes)
        prepared = Prepared(series, preparation, self.horizon)
        folder = None if checkpoints is None else Path(checkpoints)
        state = FitPipeline(
            prepared,
            model=self.model,
            lookback=self.lookback,
            seed=self.seed,
            settings=self.settings,
            device=self.device,
            session=Session(progress=self.verbose, checkpoint=folder, snapshots=snapshots),
            say=self._say,
        ).run()
        self._note(prepared.notes)
        unseen = prepared.describe_unseen_covariates()
        self._warn(unseen)
        self._say(state.verdict)
        saved_notes = series.notes + notes + unseen + prepared.notes[:_MOST_SAVED_NOTES]
        history = replace(state.history, notes=saved_notes)
        self._fitted = replace(state, bounds=self.bounds, history=history)
        return self

    def predict(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """Forecasts after the fitted data or, with no refit, after the newer history in `data`.

        Args:
            data: Read as the fitted data were, with any known covariates a horizon ahead.
            level: Of the intervals, in percent.

        Returns:
            The columns unique_id, ds, forecast, and forecast-lo-L and forecast-hi-L for each level.
        """
        state = self._state
        levels = check_levels(level)
        predictor = self._build_predictor(data)
        longest = max(len(predictor.prepared.raw.values.get(n, ())) for n in predictor.layout.names)
        lookback = state.network.lookback
        if longest < min(lookback, max(map(len, state.history.values.values()))):
            raise ValueError(
                f"the history is too short: it has {longest} steps, and the model reads {lookback}"
            )
        return predictor.table(levels)

    def backtest(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """Scores rolling forecasts: each target's mae, rmse and seasonal_naive_mae, in its units.

        Args:
            data: Without it, the scores are from the last fifth of the fitted data, before the
                model had seen it. With it, they are from its steps after the fitted data.
            level: With `data`, coverage-L is the percentage of values inside each interval.
        """
        rows = self._state.backtest
        predictor = self._build_predictor(None)
        if data is not None:
            seen = {name: predictor.series.last_step(name) for name in predictor.series.values}
            predictor = self._build_predictor(data)
            rows = predictor.score_after(seen, check_levels(level))
        rows = [row | {"unique_id": predictor.series.ids[row["unique_id"]]} for row in rows]
        if not rows:
            return pd.DataFrame(columns=["unique_id", "mae", "rmse", "seasonal_naive_mae"])
        return pd.DataFrame(rows)

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. It includes the latest data."""
        arguments = {
            key: getattr(self, key)
            for key in ("horizon", "model", "lookback", "seed", "settings", "country", "bounds")
        }
        storage.write(Path(path), self._state, arguments)

    @classmethod
    def load(cls, path: PathLike, *, device: str = "cpu", verbose: bool = True) -> Self:
        state, arguments = storage.read(Path(path))
        forecaster = cls(**arguments, device=device, verbose=verbose)
        state.network.to(usable_device(device))
        forecaster._fitted = state
        return forecaster
