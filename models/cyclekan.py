"""CycleKAN: learned cycles, a linear map that starts at its least-squares solution, and a KAN."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.models.base import ForecastModel
from kanops.models.revin import RevIN
from kanops.models.signal import find_periods
from kanops.nn.mixture import MixtureOfKAN
from kanops.nn.polynomial import ChebyKANLinear

# These fix the shapes of the weights, so saved models rely on them.
_HARMONICS = 24  # They draw any hourly shape of a day, and the outline of a longer cycle.
_EMBEDDING = 8  # So many learned numbers tell the correction which channel it has.
_MIXED_POINTS = 16  # The other channels' windows are pooled to at most so many values.
_MIXING_RANK = 16
_DEGREE = 3
_FEATURE_GAIN = 0.5  # It keeps the extra features where tanh is not yet flat.

_LONG_SERIES = 20_000  # With so many rows, the correction needs no shrinking.
_BALANCE_WEIGHT = 0.01

# The linear part starts at a ridge regression. Windows above this quantile of size count for less.
_WILD_QUANTILE = 0.98
_LEAST_RIDGE = 1e-3  # This is a share of the inputs' mean square. Few rows add to it.
_EM_ROUNDS = 4


class Cycle(nn.Module):
    """One shape of `period` steps for each channel, as a sum of its first harmonics."""

    waves: Tensor

    def __init__(self, period: int, channels: int) -> None:
        super().__init__()
        self.period = period
        harmonics = torch.arange(1, min(period // 2, _HARMONICS) + 1)
        angle = 2 * math.pi / period * (harmonics.unsqueeze(1) * torch.arange(period) % period)
        self.register_buffer("waves", torch.stack([angle.cos(), angle.sin()], 1).flatten(0, 1))
        self.amplitudes = nn.Parameter(torch.zeros(channels, len(self.waves)))

    def forward(self, start: Tensor, length: int) -> Tensor:
        """Returns (batch, channels, length) values from the steps in `start` on."""
        repeated = (self.amplitudes @ self.waves).repeat(1, length // self.period + 2)
        steps = (start % self.period).unsqueeze(1) + torch.arange(length, device=start.device)
        return repeated.index_select(1, steps.flatten()).unflatten(1, steps.shape).transpose(0, 1)

    def phase(self, start: Tensor) -> Tensor:
        """Returns (batch, 2): the cosine and sine of the place in the cycle."""
        return self.waves[:2, start % self.period].T

    def fit(self, windows: Tensor, start: Tensor) -> None:
        steps = start.unsqueeze(1) + torch.arange(windows.shape[-1], device=start.device)
        steps = steps.flatten() % self.period
        sums = windows.new_zeros(windows.shape[1], self.period)
        sums.index_add_(1, steps, windows.transpose(0, 1).flatten(1))
        shape = sums / torch.bincount(steps, minlength=self.period).clamp(min=1)
        self.amplitudes.copy_(shape @ self.waves.T / self.waves.square().sum(1).clamp(min=1))


class CycleKAN(ForecastModel):
    """forecast = level + cycles + linear part + KAN correction.

    The cycles are taken off the normalised window and added to the forecast. The correction
    starts at zero, and `shrinkage` weighs a penalty on its size. Beside what is left of the window
    it sees the window's scale (and, with `see_level`, its level), the channel, the place in each
    cycle and a learned blend of the other channels' recent values. The design is ours, with cycles
    as in CycleNet.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series.
        periods: Of the cycles, in steps. With any, forward needs `start`.
        hidden: The correction's width.
        experts: More than one makes its first layer a top-2 mixture.
        dropout: Inside the correction.
        mix_channels: Whether the correction sees the other channels.
        see_level: Whether it sees the window's level.
        shrinkage: The weight of the penalty on its size.
        correction: "kan", "mlp" (with as many parameters) or "none".

    Examples:
        >>> from kanops.models import CycleKAN
        >>> CycleKAN(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    pooling: Tensor

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        periods: Sequence[int] = (),
        hidden: int = 64,
        experts: int = 1,
        dropout: float = 0.3,
        mix_channels: bool = True,
        see_level: bool = False,
        shrinkage: float = 1.0,
        correction: str = "kan",
    ) -> None:
        super().__init__(lookback, horizon, channels)
        if correction not in ("kan", "mlp", "none"):
            raise ValueError(f"correction must be kan, mlp or none; got {correction!r}")
        if any(period < 2 for period in periods):
            raise ValueError(f"periods must be 2 or more, got {periods}")
        self.revin = RevIN(channels, affine=False)
        self.cycles = nn.ModuleList(Cycle(period, channels) for period in periods)
        self.linear = nn.Linear(lookback, horizon, bias=False)
        self.see_level = see_level
        self.shrinkage = shrinkage
        self._size_of_correction: Tensor | None = None
        self.correction: nn.Module | None = None
        self.mixing: nn.Module | None = None
        if correction == "none":
            return
        self.embedding = nn.Parameter(_FEATURE_GAIN * torch.randn(channels, _EMBEDDING))
        features = lookback + 1 + _EMBEDDING + 2 * len(periods)  # The one is the window's scale.
        if see_level:
            features += 1
        if mix_channels and channels > 1:
            rank = min(channels, _MIXING_RANK)
            self.mixing = nn.Sequential(
                nn.Linear(channels, rank, bias=False), nn.Linear(rank, channels, bias=False)
            )
            self.register_buffer("pooling", _recent_first_pooling(lookback))
            features += self.pooling.shape[1]
        self.correction = _build_correction(correction, features, hidden, horizon, experts, dropout)
        self.balance_weight = _BALANCE_WEIGHT if experts > 1 else 0.0

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        """On a short series the level tells the date, and a free correction learns it by heart."""
        free = {"see_level": True, "shrinkage": 0.0} if len(series) >= _LONG_SERIES else {}
        return {"periods": find_periods(series)} | free

    def _cycles(self) -> list[Cycle]:
        return [cycle for cycle in self.cycles if isinstance(cycle, Cycle)]

    def _cycle_sum(self, x: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
        """Returns the cycles over the look-back and over the horizon."""
        length = self.lookback + self.horizon
        if start is None and len(self.cycles):
            raise ValueError("a CycleKAN with periods needs start, the step number of each window")
        total = sum((cycle(start, length) for cycle in self.cycles), x.new_zeros(1, 1, length))
        return total[..., : self.lookback], total[..., self.lookback :]

    @torch.no_grad()
    def initialize(self, x: Tensor, y: Tensor, start: Tensor) -> None:
        """Sets the cycles to each phase's mean, and the linear part by ridge regression."""
        values, level, scale = self.revin(self._to_time_last(x))
        targets = y.mT - level
        for cycle in self._cycles():
            cycle.fit(values, start)
            shape = cycle(start, self.lookback + self.horizon)
            values = values - shape[..., : self.lookback]
            targets = targets - scale * shape[..., self.lookback :]
        inputs, targets = (part.flatten(0, 1).double() for part in (scale * values, targets))
        self.linear.weight.copy_(_solve_ridge(inputs, targets).T)

    def _labels(self) -> tuple[dict[str, list[str]], list[str]]:
        names = [
            *self._lag_names(),
            "window scale",
            *(f"series code {n}" for n in range(_EMBEDDING)),
        ]
        if self.see_level:
            names.append("window level")
        names += [f"{f} of cycle {c.period}" for c in self._cycles() for f in ("cos", "sin")]
        if self.mixing is not None:
            names += [f"other series, stretch {n}" for n in range(self.pooling.shape[1])]
        return {"correction.0": names}, ["correction.2"]

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        values, level, scale = self.revin(x)
        past, future = self._cycle_sum(x, start)
        rest = values - past
        parts = {"level": level, "linear": scale * self.linear(rest)}
        if len(self.cycles):
            parts["cycles"] = scale * future
        if self.correction is not None:
            features = [rest, _FEATURE_GAIN * scale.log(), self.embedding.expand(len(x), -1, -1)]
            if self.see_level:
                features.append(_FEATURE_GAIN * level)
            for cycle in self._cycles():
                assert start is not None
                features.append(cycle.phase(start).unsqueeze(1).expand(-1, self.channels, -1))
            if self.mixing is not None:
                features.append(self.mixing((rest @ self.pooling).mT).mT)
            correction = self.correction(torch.cat(features, -1))
            parts["correction"] = scale * correction
            shrunk = self.training and self.shrinkage
            self._size_of_correction = (scale * correction.square()).mean() if shrunk else None
        return parts

    def penalty(self) -> Tensor:
        size = self._size_of_correction
        return super().penalty() + (0 if size is None else self.shrinkage * size)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_size_of_correction": None}


def _solve_ridge(inputs: Tensor, targets: Tensor) -> Tensor:
    """Solves least squares, in which NaN targets take no part."""
    known = ~targets.isnan()
    if not known.all():
        useful = known.any(1)
        inputs, targets, known = inputs[useful], targets[useful].nan_to_num(), known[useful]
    # A few wild windows would otherwise own the squared error.
    energy = inputs.norm(dim=1).square() + targets.norm(dim=1).square()
    size = energy / (inputs.shape[1] + targets.shape[1]) + 1e-12
    weighted = inputs * (size.quantile(_WILD_QUANTILE) / size).clamp(max=1).unsqueeze(1)
    gram = weighted.T @ inputs
    gram.diagonal().add_(gram.diagonal().mean() * (_LEAST_RIDGE + len(gram) / len(inputs)) + 1e-9)
    solution = torch.linalg.solve(gram, weighted.T @ targets)
    if known.all():
        return solution
    for _ in range(_EM_ROUNDS):  # An unknown target is taken to be the fit's own value.
        completed = torch.where(known, targets, inputs @ solution)
        solution = torch.linalg.solve(gram, weighted.T @ completed)
    return solution


def _recent_first_pooling(lookback: int) -> Tensor:
    """Returns a matrix of means over stretches of the window that grow longer into the past."""
    ages = torch.arange(lookback, 0, -1).log() / math.log(lookback + 1)
    members = functional.one_hot((ages * _MIXED_POINTS).long().unique(return_inverse=True)[1])
    return members / members.sum(0)


def _build_correction(
    kind: str, inputs: int, hidden: int, outputs: int, experts: int, dropout: float
) -> nn.Module:
    last: nn.Linear | ChebyKANLinear
    if kind == "mlp":
        width = round((_DEGREE + 1) * hidden * (experts * inputs + outputs) / (inputs + outputs))
        first = nn.Sequential(nn.Linear(inputs, width), nn.GELU())
        last = nn.Linear(width, outputs)
    else:
        layers = [ChebyKANLinear(inputs, hidden, _DEGREE) for _ in range(experts)]
        mixed = layers[0] if experts == 1 else MixtureOfKAN(inputs, hidden, layers, top_k=2)
        first = nn.Sequential(mixed)
        last = ChebyKANLinear(hidden, outputs, _DEGREE)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*first, nn.Dropout(dropout), last)
