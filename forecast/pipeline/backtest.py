"""Forecasts over past windows, and their errors in the data's own units."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.training import device_of
from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.panel import Panel, Part
from kanops.models.base import ForecastModel
from kanops.models.baselines import SeasonalNaive

_MOST_ERRORS = 8_000_000


@torch.no_grad()
def forecasts(network: ForecastModel, windows: Windows) -> Tensor:
    batches = (
        b.to(device_of(network)) for b in replace(windows, lookback=network.lookback).batches()
    )
    return torch.cat([network.eval()(batch.x, batch.start).cpu() for batch in batches])


def seasonal_naive(panel: Panel) -> SeasonalNaive:
    season = panel.layout.season
    return SeasonalNaive(season, panel.horizon, panel.values.shape[1], season)


class Backtest:
    """The windows of the panel's backtest part, and seasonal naive's errors on them."""

    def __init__(self, panel: Panel, most: int | None = None) -> None:
        self.panel = panel
        most = most or max(200, _MOST_ERRORS // (panel.horizon * panel.values.shape[1]))
        self.windows = panel.windows(1, Part.BACKTEST).thinned(most)
        if not len(self.windows):
            raise ValueError("there are no observed targets to backtest on after the training data")
        truth = self.windows[:]
        assert truth.scored is not None
        self.actual = truth.y.masked_fill(~truth.scored, torch.nan)
        self.naive_errors = self.errors(seasonal_naive(panel))

    def errors(self, network: ForecastModel) -> Tensor:
        """(windows, horizon, channels), and NaN where nothing was observed."""
        return forecasts(network, self.windows) - self.actual

    def _series_means(self, values: Tensor) -> np.ndarray:
        seen, blocks = (
            ~self.actual.isnan(),
            torch.searchsorted(self.panel.ends, self.windows.origins),
        )
        shape = (len(self.panel.ends), values.shape[2])
        total, count = (
            torch.zeros(shape).index_add_(0, blocks, v.float().sum(1))
            for v in (torch.where(seen, values, 0), seen)
        )
        return self.panel.by_series(total / count)

    def rows(self, errors: Tensor, covered: dict[float, Tensor]) -> list[dict[str, Any]]:
        """One for each target that has observed values here."""
        layout = self.panel.layout
        scale, targets = np.array(layout.scale), set(layout.targets)
        columns = {
            "mae": self._series_means(errors.abs()) * scale,
            "rmse": self._series_means(errors.square()) ** 0.5 * scale,
            "seasonal_naive_mae": self._series_means(self.naive_errors.abs()) * scale,
        }
        for level, inside in covered.items():
            columns[f"coverage-{level:g}"] = 100 * self._series_means(inside)
        return [
            {"unique_id": name} | {key: float(values[n]) for key, values in columns.items()}
            for n, name in enumerate(layout.names)
            if name in targets and not np.isnan(columns["mae"][n])
        ]
