"""The simple models that a forecaster has to beat."""

from typing import Any

import torch
from torch import Tensor, nn

from kanops.models.base import ForecastModel, apply_in_groups
from kanops.models.revin import RevIN
from kanops.models.signal import TREND_WIDTH, find_periods, moving_average_matrix


class SeasonalNaive(ForecastModel):
    """Repeats the last `period` values."""

    def __init__(self, lookback: int, horizon: int, channels: int, period: int = 1) -> None:
        super().__init__(lookback, horizon, channels)
        if not 1 <= period <= lookback:
            raise ValueError(f"period must be from 1 to the look-back, {lookback}; got {period}")
        self.period = period

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        return {"period": next((p for p in find_periods(series) if p <= lookback), 1)}

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        steps = torch.arange(self.horizon, device=x.device) % self.period
        return {"repeated": x[..., steps - self.period]}


class LastValue(ForecastModel):
    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        return {"last value": x[..., -1:]}


class Linear(ForecastModel):
    """One linear map along time, inside RevIN."""

    def __init__(self, lookback: int, horizon: int, channels: int) -> None:
        super().__init__(lookback, horizon, channels)
        self.revin = RevIN(channels)
        self.linear = nn.Linear(lookback, horizon)

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        window = self.revin(x)
        return {"level": window.level, "linear": window.scale * self.linear(window.values)}


class DLinear(ForecastModel):
    """Zeng et al., AAAI 2023: one linear map for the moving average and one for the rest."""

    smoother: Tensor

    def __init__(self, lookback: int, horizon: int, channels: int) -> None:
        super().__init__(lookback, horizon, channels)
        self.register_buffer(
            "smoother", moving_average_matrix(lookback, min(TREND_WIDTH, lookback))
        )
        self.trend = nn.Linear(lookback, horizon)
        self.seasonal = nn.Linear(lookback, horizon)
        for linear in (self.trend, self.seasonal):
            nn.init.constant_(linear.weight, 1 / lookback)

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        trend = x @ self.smoother
        return {"trend": self.trend(trend), "seasonal": self.seasonal(x - trend)}


class MLP(ForecastModel):
    """One hidden layer, over `group` channels at a time as in MT-KAN."""

    group = 1

    def __init__(
        self, lookback: int, horizon: int, channels: int, hidden: int = 50, group: int = 1
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.group = min(group, channels)
        inputs, outputs = self.group * lookback, self.group * horizon
        self.layers = nn.Sequential(
            nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs)
        )

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        return {"MLP": apply_in_groups(self.layers, x, self.group)}


class RNN(ForecastModel):
    """Reads one channel step by step, and forecasts from its last state."""

    CELL: type[nn.RNN | nn.LSTM] = nn.RNN

    def __init__(self, lookback: int, horizon: int, channels: int, hidden: int = 50) -> None:
        super().__init__(lookback, horizon, channels)
        self.recurrent = self.CELL(1, hidden, batch_first=True)
        self.head = nn.Linear(hidden, horizon)

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        states = self.recurrent(x.reshape(-1, self.lookback, 1))[0]
        return {"recurrent": self.head(states[:, -1]).unflatten(0, x.shape[:2])}


class LSTM(RNN):
    CELL = nn.LSTM
