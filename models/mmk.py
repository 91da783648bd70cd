"""MMK: Han et al., "Are KANs Effective for Multivariate Time Series Forecasting?"."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from kanops.models.base import ForecastModel
from kanops.models.revin import Normalised, RevIN
from kanops.nn.mixture import MixtureOfKAN
from kanops.nn.polynomial import PolynomialLayer, TaylorKANLinear
from kanops.reference.layer import expand

_REACH = 4.0  # A block's output is softly held within so many standard deviations.
_TAYLOR_DEGREE = 3  # This is the authors'.

# Pre-sampling measures so many rows. An expert gets a third of its input's variance, as nn.Linear
# does, and a degree's share falls steeply, since its tails are heavier than a sample shows.
_SAMPLE_ROWS = 8192
_VARIANCE_DIVISOR = 3
_DEGREE_DECAY = 6
_LEAST_VARIANCE = 1e-8  # A term that varies less is a constant.


def _soft_clip(h: Tensor) -> Tensor:
    """Three stacked cubics would raise a lone spike to its 27th power."""
    return _REACH * torch.tanh(h / _REACH)


class MoKBlock(nn.Module):
    """Dropout(BatchNorm(h + MoK(h))). Where the width changes, h goes through a linear map."""

    def __init__(self, mixture: MixtureOfKAN, dropout: float) -> None:
        super().__init__()
        inputs, outputs = mixture.in_features, mixture.out_features
        self.mixture = mixture
        self.skip = nn.Identity() if inputs == outputs else nn.Linear(inputs, outputs, bias=False)
        self.norm = nn.BatchNorm1d(outputs)
        self.dropout = nn.Dropout(dropout)

    def forward(self, h: Tensor) -> Tensor:
        return self.dropout(_soft_clip(self.norm(self.skip(h) + self.mixture(h))))


class BareBlock(nn.Module):
    """The paper's ablation: depth with no residual path and no norm."""

    def __init__(self, mixture: MixtureOfKAN, _dropout: float) -> None:
        super().__init__()
        self.mixture = mixture

    def forward(self, h: Tensor) -> Tensor:
        return _soft_clip(self.mixture(h))


class MMK(ForecastModel):
    """RevIN around stacked MoK blocks and a last MoK layer, with noisy top-k gates.

    Han et al., https://arxiv.org/abs/2408.11306v2.
    The experts and widths are the authors': two cubic Taylor and two Jacobi experts of degree 4.
    The paper prints the pre-sampling variance as Var[F(x)] / Var[x]. Keeping the variance needs
    its inverse, over the fan-in, and that is what `initialize` uses. Unlike the paper's, each
    block's output is softly bounded.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series. Each one's window is a row for the gates.
        hidden: The width of each block.
        experts: Of each mixture, as `MixtureOfKAN` names them.
        top_k: The experts that a row goes to.
        dropout: After each block.
        balance_weight: Of the load-balancing loss.
        pre_sampling: Whether `initialize` draws the weights for the data.
        revin: False leaves the windows as they are.
        residual: False leaves only the mixture in each block.

    Examples:
        >>> from kanops.models import MMK
        >>> MMK(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        hidden: Sequence[int] = (64, 64),
        experts: Sequence[str] = ("taylor", "taylor", "jacobi", "jacobi"),
        top_k: int = 2,
        dropout: float = 0.1,
        balance_weight: float = 1.0,
        pre_sampling: bool = True,
        revin: bool = True,
        residual: bool = True,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.balance_weight = balance_weight
        self.pre_sampling = pre_sampling

        def mixture(inputs: int, outputs: int) -> MixtureOfKAN:
            built = [
                TaylorKANLinear(inputs, outputs, _TAYLOR_DEGREE) if e == "taylor" else e
                for e in experts
            ]
            return MixtureOfKAN(inputs, outputs, built, min(top_k, len(built)))

        widths = [lookback, *hidden]
        self.revin = RevIN(channels) if revin else None
        block = MoKBlock if residual else BareBlock
        self.blocks = nn.Sequential(*(block(mixture(*w), dropout) for w in pairwise(widths)))
        self.head = mixture(widths[-1], horizon)

    @torch.no_grad()
    def initialize(self, x: Tensor, y: Tensor, start: Tensor) -> None:
        """Pre-sampling: draws each layer's weights for the inputs that really reach it."""
        if not self.pre_sampling:
            return
        h = self._window(self._to_time_last(x)).values.flatten(0, 1)
        h = h[:: len(h) // _SAMPLE_ROWS + 1]
        for block in self.blocks.children():
            assert isinstance(block, MoKBlock | BareBlock)
            _pre_sample(block.mixture, h)
            if isinstance(block, BareBlock):
                h = block(h)
                continue
            h = block.skip(h) + block.mixture(h)
            h = _soft_clip((h - h.mean(0)) / (h.var(0, correction=0) + block.norm.eps).sqrt())
        _pre_sample(self.head, h)

    def _window(self, x: Tensor) -> Normalised:
        if self.revin is None:
            return Normalised(x, torch.zeros_like(x[..., :1]), torch.ones_like(x[..., :1]))
        return self.revin(x)

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        return {"blocks.0." if len(self.blocks) else "head": self._lag_names()}, ["head"]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        window = self._window(x)  # (batch, channels, lookback)
        hidden = self.blocks(window.values.flatten(0, 1))  # (batch * channels, width)
        shape = self.head(hidden).unflatten(0, x.shape[:2])  # (batch, channels, horizon)
        return {"level": window.level, "experts": window.scale * shape}


def _pre_sample(mixture: MixtureOfKAN, x: Tensor) -> None:
    """Gives each polynomial expert's output mean 0, and a fixed share of the variance of x."""
    for expert in mixture.experts:
        if isinstance(expert, PolynomialLayer):
            variance, mean = torch.var_mean(expand(x, expert._edges()), 0, correction=0)
            share = torch.arange(expert.degree + 1).to(x).clamp(min=1) ** -_DEGREE_DECAY
            total = x.var(correction=0) / _VARIANCE_DIVISOR
            wanted = total * share / share[1:].sum() / expert.in_features
            gain = torch.where(variance > _LEAST_VARIANCE, wanted / variance, 0).sqrt()
            expert.weight.normal_().mul_(gain)
            if expert.bias is not None:
                expert.bias.copy_(-(expert.weight * mean).sum((1, 2)))
