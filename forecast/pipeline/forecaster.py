"""`Forecaster`: fit, predict, backtest, save and load."""

import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from kanops.forecast.learning.fitting import usable_device
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.learning.training import Session, rank_and_size
from kanops.forecast.pipeline import storage
from kanops.forecast.pipeline.intervals import checked_levels
from kanops.forecast.pipeline.outlook import Outlook
from kanops.forecast.pipeline.preparation import Preparation, Prepared
from kanops.forecast.pipeline.procedure import Procedure
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.reader import read
from kanops.forecast.reading.series import Series
from kanops.models.base import ForecastModel
from kanops.nn.base import whole_number

_DEFAULT_LEVELS = (80, 95)
_MOST_NOTES = 12
PathLike = str | os.PathLike[str]


def read_like(data: Any, earlier: Series, given: ReadOptions | None = None) -> Series:
    """With the options that `earlier` was read with, unless they do not suit these data."""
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
        model: "auto" mixes a CycleKAN, sized to the data, with exponential smoothing and Theta.
            Otherwise a name from `kanops forecast --help`.
        lookback: Steps that the network reads. By default it is chosen on validation data.
        seed: Of the network's start and batches.
        settings: Changes the model's constructor arguments or its training (`epochs`, `rate`).
        device: "cpu" or "cuda".
        verbose: Whether notes and progress go to standard error.
        country: Learns the effects of its public holidays: a code such as "US" or "DE-BY".
        bounds: The least and the greatest forecast. With no least, a series that has never been
            negative stays at or above zero; `-math.inf` lifts that.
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
        self.horizon, self.model = whole_number("horizon", horizon), model
        self.lookback = None if lookback is None else whole_number("lookback", lookback, least=2)
        self.seed = whole_number("seed", seed, 0, 2**31)
        self.settings, self.device, self.verbose = dict(settings or {}), device, verbose
        low, high = (None if end is None else float(end) for end in bounds)
        if not (low or 0) < (float("inf") if high is None else high):
            raise ValueError(
                f"the lower bound (0 unless given) must be below the upper; got {bounds}"
            )
        self.country, self.bounds = country, (low, high)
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

    def _note(self, notes: list[str]) -> None:
        more = [f"and {len(notes) - _MOST_NOTES} more"] * (len(notes) > _MOST_NOTES)
        self._say(*(f"note: {note}" for note in notes[:_MOST_NOTES] + more))

    def _outlook(self, data: Any) -> Outlook:
        state = self._state
        if data is None:
            return Outlook(state, state.history)
        timeline = state.history.timeline
        series = data if isinstance(data, Series) else read_like(data, state.history)
        if series.timeline != timeline:
            regridded = read(series.frame(), ReadOptions(missing=()), timeline)
            series = replace(regridded, columns=series.columns)
        self._note(series.notes)
        outlook = Outlook(state, series)
        self._note(outlook.prepared.notes)
        if new := [n for n in outlook.series.values if n not in outlook.layout.names]:
            message = f"{new[:50]} were not in the fit and are not forecast; fit again to add them"
            self._say(f"note: {message}") if self.verbose else warnings.warn(message, stacklevel=3)
        return outlook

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
                filled in for a horizon after the targets end, and otherwise past ones.
            checkpoints: A folder. A killed run resumes from it to the same result.
            snapshots: Keeps each epoch's weights for `kanops explain`.
        """
        series = data if isinstance(data, Series) else read(data, ReadOptions())
        self._note(series.notes)
        names = (
            [targets]
            if isinstance(targets, str)
            else list(map(str, () if targets is None else targets))
        )
        notes: list[str] = []
        preparation = Preparation.of(series, names, self.horizon, self.country, notes)
        self._note(notes)
        prepared = Prepared(series, preparation, self.horizon)
        session = Session(
            self.verbose, None if checkpoints is None else Path(checkpoints), snapshots
        )
        choices = (self.model, self.lookback, self.seed, self.settings, self.device)
        state = Procedure(prepared, *choices, session, self._say).run()
        self._note(prepared.notes)
        self._say(state.verdict)
        history = replace(state.history, notes=series.notes + notes + prepared.notes[:100])
        self._fitted = replace(state, bounds=self.bounds, history=history)
        return self

    def predict(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """The steps after the fitted data or, with no refit, after the newer history in `data`.

        Args:
            data: Read as the fitted data were, with any known covariates a horizon ahead.
            level: Of the intervals, in percent.

        Returns:
            The columns unique_id, ds, forecast, and forecast-lo-L and forecast-hi-L for each level.
        """
        state, levels, outlook = self._state, checked_levels(level), self._outlook(data)
        longest = max(len(outlook.prepared.raw.values.get(n, ())) for n in outlook.layout.names)
        lookback = state.network.lookback
        if longest < min(lookback, max(map(len, state.history.values.values()))):
            raise ValueError(
                f"the history is too short: it has {longest} steps, and the model reads {lookback}"
            )
        return outlook.table(levels)

    def backtest(
        self, data: Any = None, level: float | Iterable[float] | None = _DEFAULT_LEVELS
    ) -> pd.DataFrame:
        """Each target's mae, rmse and seasonal_naive_mae over rolling forecasts, in its own units.

        Args:
            data: Without it, the scores are from the last fifth of the fitted data, before the
                model had seen it. With it, they are from its steps after the fitted data.
            level: With `data`, coverage-L is the percentage of values inside each interval.
        """
        rows, outlook = self._state.backtest, self._outlook(None)
        if data is not None:
            seen = {name: outlook.series.last_step(name) for name in outlook.series.values}
            outlook = self._outlook(data)
            rows = outlook.scores_after(seen, checked_levels(level))
        rows = [row | {"unique_id": outlook.series.ids[row["unique_id"]]} for row in rows]
        return pd.DataFrame(
            rows, columns=None if rows else ["unique_id", "mae", "rmse", "seasonal_naive_mae"]
        )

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
