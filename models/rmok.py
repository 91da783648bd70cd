"""RMoK: Han et al., "Are KAN and KAN-based models Effective for Time Series Forecasting?" """

from collections.abc import Sequence

from torch import Tensor, nn

from kanops.models.base import ForecastModel
from kanops.models.revin import RevIN
from kanops.nn.mixture import MixtureOfKAN
from kanops.nn.wavelet import WaveletKANLinear

# Starting near the window's mean beats starting from a random map of it.
_INITIAL_GAIN = 0.1
_INITIAL_NORM_GAIN = 0.3


class RMoK(ForecastModel):
    """RevIN around one mixture of KAN experts. Each channel's window is one row for the gate.

    Han et al., https://arxiv.org/abs/2408.11306v1.
    The defaults are the authors' code: two quadratic Taylor and two Mexican-hat experts with
    BatchNorm, all four in use (`top_k=None`), and so no gate noise. A smaller `top_k` gives the
    paper's noisy sparse gate. Unlike theirs, the experts start small, near the window's mean.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series.
        experts: As `MixtureOfKAN` names them.
        top_k: The experts that a row goes to.
        dropout: On the normalised window.
        balance_weight: Of the load-balancing loss.

    Examples:
        >>> from kanops.models import RMoK
        >>> RMoK(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        experts: Sequence[str] = ("taylor", "taylor", "wavelet", "wavelet"),
        top_k: int | None = None,
        dropout: float = 0.1,
        balance_weight: float = 0.01,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.balance_weight = balance_weight
        self.revin = RevIN(channels)
        self.dropout = nn.Dropout(dropout)
        built = [self._wavelet_expert() if e == "wavelet" else e for e in experts]
        top_k = len(experts) if top_k is None else top_k
        self.mixture = MixtureOfKAN(lookback, horizon, built, top_k, noisy=top_k < len(experts))
        for expert in self.mixture.experts:
            if not isinstance(expert, WaveletKANLinear) and hasattr(expert, "weight"):
                expert.get_parameter("weight").data.mul_(_INITIAL_GAIN)

    def _wavelet_expert(self) -> nn.Module:
        expert = WaveletKANLinear(self.lookback, self.horizon, batch_norm=True)
        assert expert.norm is not None
        nn.init.constant_(expert.norm.weight, _INITIAL_NORM_GAIN)
        return expert

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        return {"mixture": self._lag_names()}, ["mixture"]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        window = self.revin(x)  # (batch, channels, lookback)
        shape = self.mixture(self.dropout(window.values))  # (batch, channels, horizon)
        return {"level": window.level, "experts": window.scale * shape}
