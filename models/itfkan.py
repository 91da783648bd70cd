"""iTFKAN: Liang et al., "Interpretable Time Series Forecasting with Kolmogorov-Arnold Network"."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.edges import Edges, Kind
from kanops.models.base import ForecastModel
from kanops.models.revin import RevIN
from kanops.models.signal import moving_average_matrix, top_frequencies
from kanops.nn.base import EdgeLayer

TREND_DEGREE = 3
SEASONAL_FREQUENCIES = 5


class TaylorEdges(EdgeLayer):
    """Equation 4: w (SiLU(x) + a0 + a1 x + a2 x^2). The a0 of a node's edges are one bias."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"gain": "oi", "weight": "oi"}

    powers: Tensor

    def __init__(self, inputs: int, outputs: int, groups: int | None = None) -> None:
        super().__init__(inputs, outputs, True, groups, None, None)
        self.gain = nn.Parameter(torch.randn(self.edge_shape) / math.sqrt(inputs))
        self.weight = nn.Parameter(torch.zeros(*self.edge_shape, 2))
        self.register_buffer("powers", torch.tensor([[1.0, 0, 0]] * 2))

    def _all_edges(self) -> Edges:
        gain = self.gain
        return Edges(Kind.POLYNOMIAL, 0, self.weight, gain, None, gain, self.bias, self.powers)


class InjectedEdges(EdgeLayer):
    """Equations 7 and 8: every edge into node j is a learned multiple of formula j."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi", "formula_of": "o"}

    table: Tensor
    formula_of: Tensor

    def __init__(self, inputs: int, kind: int, table: Tensor) -> None:
        super().__init__(inputs, len(table), True, None, None, None)
        self.kind = kind
        terms = 2 if kind == Kind.FOURIER else 1
        self.weight = nn.Parameter(0.1 * torch.randn(*self.edge_shape, terms) / math.sqrt(inputs))
        self.register_buffer("table", table)
        self.register_buffer("formula_of", torch.eye(len(table)))

    def _all_edges(self) -> Edges:
        weight = (self.formula_of[:, None, :, None] * self.weight.unsqueeze(2)).flatten(2)
        return Edges(self.kind, 0, weight, bias=self.bias, table=self.table)


class PriorGuidedKAN(nn.Module):
    """Two layers along time. Some nodes of the first hold the injected formulas."""

    def __init__(self, length: int, injected: InjectedEdges | None) -> None:
        super().__init__()
        self.injected = injected
        fixed = 0 if injected is None else injected.out_features
        self.first = TaylorEdges(length, max(1, length - fixed))
        self.second = TaylorEdges(self.first.out_features + fixed, length)

    def links(self) -> list[tuple[EdgeLayer, EdgeLayer, int]]:
        """For kanops.interpret: which layer feeds which, from which of its inputs on."""
        if self.injected is None:
            return [(self.first, self.second, 0)]
        return [
            (self.injected, self.second, 0),
            (self.first, self.second, self.injected.out_features),
        ]

    def forward(self, x: Tensor) -> Tensor:
        h = self.first(x)
        return self.second(h if self.injected is None else torch.cat([self.injected(x), h], -1))


class TimeFrequencyKAN(nn.Module):
    """Equations 10 to 12: one small KAN for each patch, over its share of each frequency."""

    waves: Tensor

    def __init__(self, length: int, patch: int, stride: int) -> None:
        super().__init__()
        self.patch, self.stride = min(patch, length), stride
        patches = (length - self.patch) // stride + 2
        frequencies = patches // 2 + 1
        self.embed = nn.Linear(self.patch, 1, bias=False)
        self.kan = TaylorEdges(frequencies, frequencies, groups=patches)
        self.unpatch = nn.Linear(patches, length)
        # The real part of F[k] exp(2 pi i k p / P) is linear in the patches: one matrix does both.
        p, k = torch.arange(patches), torch.arange(frequencies)
        angle = 2 * math.pi / patches * (p.view(1, -1, 1) - p.view(-1, 1, 1)) * k
        self.register_buffer("waves", angle.cos().flatten(1) / math.sqrt(patches))

    def forward(self, seasonal: Tensor, embedding: Tensor) -> Tensor:
        padded = functional.pad(seasonal, (0, self.stride), mode="replicate")
        patches = self.embed(padded.unfold(-1, self.patch, self.stride)).squeeze(-1)
        shares = (patches @ self.waves).unsqueeze(-2) * embedding
        return self.unpatch(self.kan(shares.unflatten(-1, self.kan.input_shape)).mean(-1))


class ITFKAN(ForecastModel):
    """Trend and seasonal KANs with injected formulas, and time-frequency learning.

    `frequencies` are in cycles per window and come from the training data. Where the paper is
    silent: windows pass through RevIN, a patch becomes one number by a linear map, and the three
    representations are added before the projection. The embedding is affine, so the linear steps
    run before it, on one copy of the series rather than `width` copies.
    """

    smoother: Tensor

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        width: int = 32,
        patch: int = 6,
        stride: int = 6,
        frequencies: Sequence[float] = (1, 2, 3, 4, 5),
        sparsity_weight: float = 0.01,
        inject: bool = True,
        time_frequency: bool = True,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        self.sparsity_weight = sparsity_weight
        self.revin = RevIN(channels)
        self.embedding = nn.Parameter(
            torch.linspace(1, -1, width).unsqueeze(1) + 0.1 * torch.randn(width, 1)
        )
        self.embedding_bias = nn.Parameter(torch.empty(width, 1).uniform_(-0.5, 0.5))
        self.register_buffer("smoother", moving_average_matrix(lookback, min(25, lookback)))
        powers = torch.tensor([[1.0, 0, 0]] * TREND_DEGREE)
        angular = (
            2 * math.pi / lookback * torch.tensor(frequencies, dtype=torch.get_default_dtype())
        )
        trend = InjectedEdges(lookback, Kind.POLYNOMIAL, powers) if inject else None
        seasonal = InjectedEdges(lookback, Kind.FOURIER, angular) if inject else None
        self.trend_kan = PriorGuidedKAN(lookback, trend)
        self.seasonal_kan = PriorGuidedKAN(lookback, seasonal)
        self.tf_kan = TimeFrequencyKAN(lookback, patch, stride) if time_frequency else None
        self.readout = nn.Parameter(self.embedding.detach().T.clone() * (2 / width))
        self.projection = nn.Linear(lookback, horizon)

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        return {"frequencies": top_frequencies(series, lookback)[:SEASONAL_FREQUENCIES] or [1]}

    def penalty(self) -> Tensor:
        """Equation 13: the mean square of each edge's Taylor coefficients, summed."""
        layers = [m for m in self.modules() if isinstance(m, TaylorEdges)]
        return (
            self.sparsity_weight
            / 2
            * sum((m.weight.square().sum() for m in layers), torch.zeros(()))
        )

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        layers = (f"{kan}_kan.{n}" for kan in ("trend", "seasonal") for n in ("first", "injected"))
        return dict.fromkeys(layers, self._lags()), []

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        window = self.revin(x)
        trend = window.values @ self.smoother
        seasonal = window.values - trend
        learned = {
            "trend": self.trend_kan(trend.unsqueeze(-2) * self.embedding + self.embedding_bias),
            "seasonal": self.seasonal_kan(seasonal.unsqueeze(-2) * self.embedding),
        }
        if self.tf_kan is not None:
            learned["time-frequency"] = self.tf_kan(seasonal, self.embedding)
        parts = {"level": window.level + window.scale * self.projection.bias}
        for name, h in learned.items():
            merged = (h * self.readout.T).sum(-2)
            parts[name] = window.scale * functional.linear(merged, self.projection.weight)
        return parts
