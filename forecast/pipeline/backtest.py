"""Forecasts over past windows, and their errors in the data's own units."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.trainer import device_of
from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.panel import Panel, Part
from kanops.models.base import ForecastModel
from kanops.models.baselines import SeasonalNaive

# A backtest holds at most so many errors (32 MB), unless that leaves too few windows to calibrate.
_MOST_ERRORS = 8_000_000
_LEAST_WINDOWS = 200


@torch.no_grad()
def network_forecasts(network: ForecastModel, windows: Windows) -> Tensor:
    network.eval()
    forecasts = []
    for batch in replace(windows, lookback=network.lookback).batches():
        batch = batch.to(device_of(network))
        forecasts.append(network(batch.x, batch.start).cpu())
    return torch.cat(forecasts)


def seasonal_naive(panel: Panel) -> SeasonalNaive:
    season = panel.layout.season
    return SeasonalNaive(season, panel.horizon, panel.values.shape[1], season)


class Backtest:
    """The windows of the panel's backtest part, and seasonal naive's errors on them."""

    def __init__(self, panel: Panel, most: int | None = None) -> None:
        self.panel = panel
        most = most or max(_LEAST_WINDOWS, _MOST_ERRORS // (panel.horizon * panel.values.shape[1]))
        self.windows = panel.windows(1, Part.BACKTEST).thinned(most)
        if not len(self.windows):
            raise ValueError("there are no observed targets to backtest on after the training data")
        truth = self.windows[:]
        assert truth.scored is not None
        self.actual = truth.y.masked_fill(~truth.scored, torch.nan)
        self.naive_errors = self.errors(seasonal_naive(panel))

    def errors(self, network: ForecastModel) -> Tensor:
        """Returns (windows, horizon, channels), with NaN where nothing was observed."""
        return network_forecasts(network, self.windows) - self.actual

    def _series_means(self, values: Tensor) -> np.ndarray:
        seen = ~self.actual.isnan()
        blocks = torch.searchsorted(self.panel.ends, self.windows.origins)

        def sum_by_block(t: Tensor) -> Tensor:
            total = torch.zeros(len(self.panel.ends), t.shape[2])
            return total.index_add_(0, blocks, t.float().sum(1))

        return self.panel.by_series(sum_by_block(torch.where(seen, values, 0)) / sum_by_block(seen))

    def score_rows(self, errors: Tensor, covered: dict[float, Tensor]) -> list[dict[str, Any]]:
        """Returns a row of scores for each target that has observed values here."""
        layout = self.panel.layout
        scale = np.array(layout.scale)
        targets = set(layout.targets)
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
