"""T-KAN and MT-KAN: Xu et al., "Kolmogorov-Arnold Networks for Time Series"."""

import torch
from torch import Tensor

from kanops.models.base import ForecastModel
from kanops.nn.network import KAN

_STANDARDISED = (-3, 3)


class TKAN(ForecastModel):
    """A [lookback, hidden, horizon] spline KAN, shared by the (standardised) channels."""

    def __init__(
        self, lookback: int, horizon: int, channels: int, hidden: int = 5, grid_size: int = 3
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.kan = KAN([lookback, hidden, horizon], grid_size, grid_range=_STANDARDISED)

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        return {"kan.layers.0": self._lags()}, ["kan.layers.1"]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        return {"KAN": self.kan(x)}


class MTKAN(ForecastModel):
    """A [lookback * group, hidden, horizon * group] spline KAN over `group` channels at a time.

    The groups share the network. The last one is filled up with the first channels.
    """

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        hidden: int = 5,
        grid_size: int = 3,
        group: int = 5,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.group = min(group, channels)
        widths = [lookback * self.group, hidden, horizon * self.group]
        self.kan = KAN(widths, grid_size, grid_range=_STANDARDISED)

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        filled = torch.cat([x, x[:, : -self.channels % self.group]], dim=1)
        y = self.kan(filled.unflatten(1, (-1, self.group)).flatten(2))
        return {"KAN": y.unflatten(2, (self.group, -1)).flatten(1, 2)[:, : self.channels]}
