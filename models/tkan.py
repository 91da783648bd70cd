"""T-KAN and MT-KAN: Xu et al., "Kolmogorov-Arnold Networks for Time Series"."""

from torch import Tensor

from kanops.models.base import ForecastModel, apply_in_groups
from kanops.nn.network import KAN

_GRID_RANGE = (-3, 3)  # Standardised values nearly all lie here.


class TKAN(ForecastModel):
    """A [lookback, hidden, horizon] spline KAN, shared by the (standardised) channels.

    Xu et al., https://arxiv.org/abs/2406.02496. The paper gives no grid; ours starts on -3 to 3,
    and the preset moves it to the data.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series.
        hidden: Nodes between the two layers.
        grid_size: Intervals of each spline.

    Examples:
        >>> from kanops.models import TKAN
        >>> TKAN(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    def __init__(
        self, lookback: int, horizon: int, channels: int, hidden: int = 5, grid_size: int = 3
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.kan = KAN([lookback, hidden, horizon], grid_size, grid_range=_GRID_RANGE)

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        return {"kan.layers.0": self._lag_names()}, ["kan.layers.1"]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        return {"KAN": self.kan(x)}


class MTKAN(ForecastModel):
    """A [lookback * group, hidden, horizon * group] spline KAN over `group` channels at a time.

    Xu et al., https://arxiv.org/abs/2406.02496. The paper does not say how groups relate. Here they
    share the network, and the last is filled up with the first channels.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series.
        hidden: Nodes between the two layers.
        grid_size: Intervals of each spline.
        group: Channels that the network sees together.

    Examples:
        >>> from kanops.models import MTKAN
        >>> MTKAN(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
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
        self.kan = KAN(widths, grid_size, grid_range=_GRID_RANGE)

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        return {"KAN": apply_in_groups(self.kan, x, self.group)}
