"""The interface that every forecasting network follows."""

from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.base import whole_number
from kanops.nn.mixture import balance_loss


def in_groups(network: nn.Module, x: Tensor, group: int) -> Tensor:
    """Applies it to `group` channels of (batch, channels, time) at a time, laid end to end."""
    filled = torch.cat([x, x[:, : -x.shape[1] % group]], dim=1)
    y = network(filled.unflatten(1, (-1, group)).flatten(2))  # (batch, groups, group * horizon)
    return y.unflatten(2, (group, -1)).flatten(1, 2)[:, : x.shape[1]]


class ForecastModel(nn.Module):
    """Maps (batch, lookback, channels) to (batch, horizon, channels).

    A model gives `_parts`, which sum to the forecast. They see time as the last dimension.
    """

    balance_weight = 0.0

    def __init__(self, lookback: int, horizon: int, channels: int) -> None:
        super().__init__()
        self.lookback = whole_number("lookback", lookback)
        self.horizon = whole_number("horizon", horizon)
        self.channels = whole_number("channels", channels)

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        """Constructor arguments that are read off a (time, channels) training series."""
        return {}

    def initialize(self, x: Tensor, y: Tensor, start: Tensor) -> None:
        """Sets starting weights from a sample of training windows. Unknown targets are NaN."""

    def penalty(self) -> Tensor:
        """What training adds to the forecast's loss, from the last forward pass."""
        return self.balance_weight * balance_loss(self) if self.balance_weight else torch.zeros(())

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        """For the report, by the start of a layer's name: what its inputs are, and which layers'
        outputs are the steps ahead."""
        return {}, []

    def _lags(self) -> list[str]:
        return [f"lag {lag}" for lag in range(self.lookback, 0, -1)]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        raise NotImplementedError

    def _rows(self, x: Tensor) -> Tensor:
        if x.shape[1:] != (self.lookback, self.channels):
            raise ValueError(
                f"the input must have shape (batch, {self.lookback}, {self.channels}), that is "
                f"(batch, lookback, channels); got {tuple(x.shape)}"
            )
        return x.mT.contiguous()

    def parts(self, x: Tensor, start: Tensor | None = None) -> dict[str, Tensor]:
        """Named (batch, horizon, channels) tensors that sum to the forecast."""
        parts = self._parts(self._rows(x), start)
        return {name: part.expand(-1, -1, self.horizon).mT for name, part in parts.items()}

    def forward(self, x: Tensor, start: Tensor | None = None) -> Tensor:
        """`start` is the step number of each window's first point. Only CycleKAN reads it."""
        first, *rest = self._parts(self._rows(x), start).values()
        return sum(rest, start=first).expand(-1, -1, self.horizon).mT
