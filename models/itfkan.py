"""iTFKAN: Liang et al., "Interpretable Time Series Forecasting with Kolmogorov-Arnold Network"."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.bases import BASES, FOURIER, POLYNOMIAL, Basis
from kanops.edges import Edges
from kanops.models.base import ForecastModel
from kanops.models.revin import RevIN
from kanops.models.signal import TREND_WIDTH, moving_average_matrix, top_frequencies
from kanops.models.time_formulas import (
    TimeFormula,
    fit_line_beside_waves,
    seasonal_formula,
    trend_formula,
)
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting

TREND_DEGREE = 3
SEASONAL_FREQUENCIES = 5
PRUNING_THRESHOLD = 5e-4  # This is the paper's, on an edge's mean square coefficient.

_TIMES_X = (1.0, 0.0, 0.0)  # With this recurrence, the terms are x, x^2, ...
_INITIAL_NOISE = 0.1  # The injected edges, and the embedding's random part, start this small.
_SPARSE_GAIN = 0.5  # A sparse edge starts with both SiLU(x) and x, so its gain starts halved.


class TaylorEdges(EdgeLayer):
    """Equation 4: w (SiLU(x) + a0 + a1 x + a2 x^2). The a0 of a node's edges are one bias."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"gain": "oi", "weight": "oi"}
    COEFFICIENTS = ("gain",)

    powers: Tensor
    sparse = False

    def __init__(
        self, inputs: int, outputs: int, groups: int | None = None, sparse: bool = False
    ) -> None:
        super().__init__(inputs, outputs, bias=True, groups=groups, device=None, dtype=None)
        self.sparse = sparse
        self.gain = nn.Parameter(torch.randn(self.edge_shape) / math.sqrt(inputs))
        self.weight = nn.Parameter(torch.zeros(*self.edge_shape, 2))
        self.register_buffer("powers", torch.tensor([_TIMES_X] * 2))
        if sparse:
            self.gain.data.mul_(_SPARSE_GAIN)
            self.weight.data[..., 0] = 1

    def _all_edges(self) -> Edges:
        gain = self.gain
        return Edges(
            POLYNOMIAL, 0, self.weight, scale=gain, base=gain, bias=self.bias, table=self.powers
        )

    def _coefficient_norms(self) -> Tensor:
        if not self.sparse:
            return super()._coefficient_norms()
        return self._apply_mask(self.gain).square() * (1 + self.weight.square().sum(-1)) / 3


class InjectedEdges(EdgeLayer):
    """Equations 7 and 8: every edge into node j is a learned multiple of formula j."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi", "formula_of": "o"}

    table: Tensor
    formula_of: Tensor
    sparse = False

    def __init__(self, inputs: int, basis: Basis, table: Tensor, sparse: bool = False) -> None:
        super().__init__(inputs, len(table), bias=True, groups=None, device=None, dtype=None)
        self.kind = basis.kind
        self.sparse = sparse
        terms = 2 if basis is FOURIER else 1  # A frequency has a cosine and a sine.
        self.weight = nn.Parameter(
            _INITIAL_NOISE * torch.randn(*self.edge_shape, terms) / math.sqrt(inputs)
        )
        self.register_buffer("table", table)
        self.register_buffer("formula_of", torch.eye(len(table)))

    def _all_edges(self) -> Edges:
        weight = (self.formula_of[:, None, :, None] * self.weight.unsqueeze(2)).flatten(2)
        return Edges(BASES[self.kind], 0, weight, bias=self.bias, table=self.table)

    def _coefficient_norms(self) -> Tensor:
        if not self.sparse:
            return super()._coefficient_norms()
        return self._apply_mask(
            self.weight.new_ones(self.edge_shape)
        )  # The paper never prunes these.


class PriorGuidedKAN(nn.Module):
    """Two layers along time. Some nodes of the first hold the injected formulas."""

    def __init__(self, length: int, injected: InjectedEdges | None, sparse: bool = False) -> None:
        super().__init__()
        self.injected = injected
        fixed = 0 if injected is None else injected.out_features
        self.first = TaylorEdges(length, max(1, length - fixed), sparse=sparse)
        self.second = TaylorEdges(self.first.out_features + fixed, length, sparse=sparse)

    def links(self) -> list[tuple[EdgeLayer, EdgeLayer, int]]:
        """Tells kanops.interpret which layer feeds which, from which of its inputs on."""
        if self.injected is None:
            return [(self.first, self.second, 0)]
        return [
            (self.injected, self.second, 0),
            (self.first, self.second, self.injected.out_features),
        ]

    def forward(self, x: Tensor) -> Tensor:
        h = self.first(x)
        return self.second(h if self.injected is None else torch.cat([self.injected(x), h], -1))


class _OnPatches(nn.Module):
    def __init__(self, length: int, patch: int, stride: int) -> None:
        super().__init__()
        self.patch = min(patch, length)
        self.stride = stride
        self.count = (length - self.patch) // stride + 2
        self.embed = nn.Linear(self.patch, 1, bias=False)

    def _patches(self, seasonal: Tensor) -> Tensor:
        """(..., time) -> (..., patches)"""
        padded = functional.pad(seasonal, (0, self.stride), mode="replicate")
        return self.embed(padded.unfold(-1, self.patch, self.stride)).squeeze(-1)


class TimeFrequencyKAN(_OnPatches):
    """Equations 10 to 12: one small KAN for each patch, over its share of each frequency."""

    waves: Tensor

    def __init__(self, length: int, patch: int, stride: int, sparse: bool = False) -> None:
        super().__init__(length, patch, stride)
        patches = self.count
        frequencies = self.count // 2 + 1
        self.kan = TaylorEdges(frequencies, frequencies, patches, sparse)
        self.unpatch = nn.Linear(patches, length)
        # The real part of F[k] exp(2 pi i k p / P) is linear in the patches: one matrix does both.
        p, k = torch.arange(patches), torch.arange(frequencies)
        angle = 2 * math.pi / patches * (p.view(1, -1, 1) - p.view(-1, 1, 1)) * k
        self.register_buffer("waves", angle.cos().flatten(1) / math.sqrt(patches))

    def forward(self, seasonal: Tensor, embedding: Tensor) -> Tensor:
        shares = (self._patches(seasonal) @ self.waves).unsqueeze(-2) * embedding
        return self.unpatch(self.kan(shares.unflatten(-1, self.kan.input_shape)).mean(-1))


class FrequencyKAN(_OnPatches):
    """The paper's ablation: one KAN on the real and imaginary parts of the patches' spectrum."""

    waves: Tensor

    def __init__(self, length: int, patch: int, stride: int, sparse: bool = False) -> None:
        super().__init__(length, patch, stride)
        transform = torch.fft.rfft(torch.eye(self.count), norm="ortho")
        self.register_buffer("waves", torch.view_as_real(transform).flatten(1))
        self.kan = TaylorEdges(self.waves.shape[1], self.waves.shape[1], sparse=sparse)
        self.unpatch = nn.Linear(self.count, length)

    def forward(self, seasonal: Tensor, embedding: Tensor) -> Tensor:
        spectrum = (self._patches(seasonal) @ self.waves).unsqueeze(-2) * embedding
        return self.unpatch(self.kan(spectrum) @ self.waves.T)


class ITFKAN(ForecastModel):
    """Trend and seasonal KANs with injected formulas, and time-frequency learning.

    Liang et al., https://arxiv.org/abs/2504.16432. Where the paper is silent: windows pass through
    RevIN, a patch becomes one number by a linear map, and the three representations are added
    before the projection. The embedding is affine, so the linear steps run before it, on one copy
    of the series rather than `width` copies.

    With the paper's penalty, the free gain w takes over, the Taylor coefficients vanish, and its
    pruning removes every edge. `sparse=True` departs from it so that pruning works: an edge's size
    is the mean square of w, w a1 and w a2; the penalty is concave in it; a1 starts at 1; and the
    injected sinusoids have the angle f pi x / 4.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series, which share the network.
        width: The paper's embedding dimension d.
        patch: The length of the time-frequency module's patches.
        stride: Their spacing.
        frequencies: The injected ones, in cycles per window. `settings_from` finds them.
        sparsity_weight: The paper's lambda.
        inject: True, False, or only "trend" or "seasonal".
        time_frequency: True, False, or "frequency" for the paper's FreqKAN.
        sparse: See above.

    Examples:
        >>> from kanops.models import ITFKAN
        >>> ITFKAN(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    smoother: Tensor
    sparse = False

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
        inject: bool | str = True,
        time_frequency: bool | str = True,
        sparse: bool = False,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        if inject not in (True, False, "trend", "seasonal"):
            raise ValueError(f'inject must be true, false, "trend" or "seasonal"; got {inject!r}')
        if time_frequency not in (True, False, "frequency"):
            raise ValueError(
                f'time_frequency must be true, false or "frequency"; got {time_frequency!r}'
            )
        self.sparsity_weight = sparsity_weight
        self.sparse = sparse
        self.frequencies = list(frequencies)
        self.revin = RevIN(channels)
        self.embedding = nn.Parameter(
            torch.linspace(1, -1, width).unsqueeze(1) + _INITIAL_NOISE * torch.randn(width, 1)
        )
        self.embedding_bias = nn.Parameter(torch.empty(width, 1).uniform_(-0.5, 0.5))
        self.register_buffer(
            "smoother", moving_average_matrix(lookback, min(TREND_WIDTH, lookback))
        )
        cycles = torch.tensor(frequencies, dtype=torch.get_default_dtype())
        trend = seasonal = None
        if inject in (True, "trend"):
            powers = torch.tensor([_TIMES_X] * TREND_DEGREE)
            trend = InjectedEdges(lookback, POLYNOMIAL, powers, sparse)
        if inject in (True, "seasonal"):
            angle = math.pi / 4 if sparse else 2 * math.pi / lookback
            seasonal = InjectedEdges(lookback, FOURIER, cycles * angle, sparse)
        self.trend_kan = PriorGuidedKAN(lookback, trend, sparse)
        self.seasonal_kan = PriorGuidedKAN(lookback, seasonal, sparse)
        module = FrequencyKAN if time_frequency == "frequency" else TimeFrequencyKAN
        self.tf_kan = module(lookback, patch, stride, sparse) if time_frequency else None
        self.readout = nn.Parameter(self.embedding.detach().T.clone() * (2 / width))
        self.projection = nn.Linear(lookback, horizon)

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        return {"frequencies": top_frequencies(series, lookback)[:SEASONAL_FREQUENCIES] or [1]}

    def penalty(self) -> Tensor:
        """Equation 13 or, if `sparse`, a form that drives small edges to zero and spares others."""
        total = torch.zeros(())
        for layer in self.modules():
            if isinstance(layer, TaylorEdges) and self.sparse:
                size = (layer._coefficient_norms() / PRUNING_THRESHOLD + 1e-6).sqrt()
                total = total + (size / (1 + size)).sum() / self.lookback
            elif isinstance(layer, TaylorEdges):
                total = total + layer.weight.square().sum() / 2
        return self.sparsity_weight * total

    @torch.no_grad()
    def formulas(self, x: Tensor) -> list[dict[str, TimeFormula]]:
        """Returns a forecast's trend and seasonal part, as equations 5 and 6 in the step t ahead.

        Args:
            x: (batch, lookback, channels). The last window is used.

        Returns:
            For each channel, a "trend" and a "seasonal" formula. They print with their R².
        """
        with inspecting(self):
            parts = {name: part[0].T.cpu() for name, part in self.parts(x[-1:]).items()}
        trends = parts.pop("level") + parts.pop("trend")
        others = torch.stack(list(parts.values())).sum(0)
        periods = [self.lookback / f for f in self.frequencies]
        # The moving average lags at the window's end, which leaves some slope in the other parts.
        lines = [fit_line_beside_waves(rest, periods) for rest in others]
        return [
            {
                "trend": trend_formula(trend + line, TREND_DEGREE),
                "seasonal": seasonal_formula(rest - line, periods),
            }
            for trend, rest, line in zip(trends, others, lines, strict=True)
        ]

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        layers = (f"{kan}_kan.{n}" for kan in ("trend", "seasonal") for n in ("first", "injected"))
        return dict.fromkeys(layers, self._lag_names()), []

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        window = self.revin(x)  # (batch, channels, lookback)
        trend = window.values @ self.smoother
        seasonal = window.values - trend
        learned = {  # each (batch, channels, width, lookback)
            "trend": self.trend_kan(trend.unsqueeze(-2) * self.embedding + self.embedding_bias),
            "seasonal": self.seasonal_kan(seasonal.unsqueeze(-2) * self.embedding),
        }
        if self.tf_kan is not None:
            learned["time-frequency"] = self.tf_kan(seasonal, self.embedding)
        parts = {"level": window.level + window.scale * self.projection.bias}
        for name, h in learned.items():  # each to (batch, channels, horizon)
            merged = (h * self.readout.T).sum(-2)
            parts[name] = window.scale * functional.linear(merged, self.projection.weight)
        return parts
