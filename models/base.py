"""The interface that every forecasting network follows."""

from typing import Any

import torch
from torch import Tensor, nn

from kanops.arguments import check_integer
from kanops.nn.mixture import balance_loss


def apply_in_groups(network: nn.Module, x: Tensor, group: int) -> Tensor:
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
        self.lookback = check_integer("lookback", lookback)
        self.horizon = check_integer("horizon", horizon)
        self.channels = check_integer("channels", channels)

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        """Returns the constructor arguments read off a (time, channels) training series."""
        return {}

    def initialize(self, x: Tensor, y: Tensor, start: Tensor) -> None:
        """Sets starting weights from a sample of training windows. Unknown targets are NaN."""

    def penalty(self) -> Tensor:
        """Returns what training adds to the forecast's loss, from the last forward pass."""
        return self.balance_weight * balance_loss(self) if self.balance_weight else torch.zeros(())

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        """Tells the report what each layer's inputs are, and which layers give the steps ahead.

        A layer goes by the start of its name.
        """
        return {}, []

    def _lag_names(self) -> list[str]:
        return [f"lag {lag}" for lag in range(self.lookback, 0, -1)]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        raise NotImplementedError

    def _to_time_last(self, x: Tensor) -> Tensor:
        if x.shape[1:] != (self.lookback, self.channels):
            raise ValueError(
                f"the input must have shape (batch, {self.lookback}, {self.channels}), that is "
                f"(batch, lookback, channels); got {tuple(x.shape)}"
            )
        return x.mT.contiguous()

    def parts(self, x: Tensor, start: Tensor | None = None) -> dict[str, Tensor]:
        """Returns named (batch, horizon, channels) tensors that sum to the forecast."""
        parts = self._parts(self._to_time_last(x), start)
        return {name: part.expand(-1, -1, self.horizon).mT for name, part in parts.items()}

    def forward(self, x: Tensor, start: Tensor | None = None) -> Tensor:
        """`start` is the step number of each window's first point. Only CycleKAN reads it."""
        first, *rest = self._parts(self._to_time_last(x), start).values()
        return sum(rest, start=first).expand(-1, -1, self.horizon).mT
