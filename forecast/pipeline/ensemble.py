"""`model="auto"`: how the network and the smoothing methods share a forecast."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.panel import Panel, Part
from kanops.forecast.pipeline.residual_intervals import Spread, fit_spread
from kanops.forecast.pipeline.smoothing import (
    DEMAND_RATE,
    EXACT_REPEAT,
    LEAST_VALUES,
    RANDOM_WALK,
    Smoother,
    best_period,
    fit_smoothers,
)
from kanops.forecast.reading.series import Series

# A series needs so many values, and so many horizons, for its backtest to give its intervals.
_CALIBRATED_VALUES = 500
_CALIBRATED_HORIZONS = 20

# Before the backtest, the network's share grows with the training values towards this limit.
_PRIOR_SHARE_LIMIT = 0.7
_VALUES_FOR_HALF_PRIOR = 1500
_PRIOR_FORECASTS = 8  # Against the backtest, that share counts as so many forecasts.

# Hardly anything beats a random walk's last value, and luck often seems to. The network gets a
# share in one only if so many forecasts show it to cut the error below this ratio.
_LEAST_WALK_FORECASTS = 30
_WALK_ERROR_RATIO = 0.98

_SHARE_STEPS = 20  # Shares are tried in steps of 5%.
_MOST_COMPARED_ERRORS = 500_000  # More would not change the best of those steps.
_LEAST_NAMED_SHARE = 0.005  # Less would print as 0%.


@dataclass(frozen=True)
class Member:
    """One series' methods. They share equally what the network leaves."""

    smoothers: list[Smoother]
    network_share: float = 0.0
    spread: Spread | None = None

    @property
    def method(self) -> str:
        return ", ".join(smoother.name for smoother in self.smoothers)

    def forecasts(self, series: Series, name: str, steps: np.ndarray, horizon: int) -> np.ndarray:
        """Returns (steps, horizon) forecasts, from each of the steps on."""
        values, first = series.values[name], series.first_steps[name]
        origins = (steps - first).clip(1, len(values))
        return np.mean([s.forecasts(values, first, origins, horizon) for s in self.smoothers], 0)


def fit_member(series: Series, name: str, periods: list[int], until: int | None = None) -> Member:
    """Fits the smoothing methods to the steps before `until`, or at least to the first value."""
    values, first = series.values[name], series.first_steps[name]
    if until is not None:
        first_observed = np.flatnonzero(~np.isnan(values))[0]
        values = values[: max(until - first, first_observed + 1)]
    return Member(fit_smoothers(values, first, best_period(values, periods)))


@dataclass(frozen=True)
class Mix:
    """The network's shares, and each series' other methods. Saved models hold these fields."""

    usual_share: float
    walk_share: float  # in a series that looks like a random walk
    members: dict[str, Member]

    def network_share(self, member: Member) -> float:
        if member.method in (DEMAND_RATE, EXACT_REPEAT):
            return 0.0
        if member.method == RANDOM_WALK:
            return self.walk_share
        return self.usual_share

    def complete_member(self, member: Member, series: Series, name: str, horizon: int) -> Member:
        """Adds the network's share and, if the backtest cannot give them, its own intervals."""
        values = series.values[name]
        count = int(np.isfinite(values).sum())
        share = self.network_share(member) if count >= LEAST_VALUES else 0.0
        is_calibrated = count >= max(_CALIBRATED_VALUES, _CALIBRATED_HORIZONS * horizon)
        spread = None
        if not is_calibrated or member.method == DEMAND_RATE:
            spread = fit_spread(member.smoothers, values, series.first_steps[name], horizon)
        return Member(member.smoothers, share, spread)

    def describe(self, network: str) -> str:
        counts = Counter((m.network_share, m.method) for m in self.members.values())
        texts = []
        for (share, method), count in counts.most_common():
            text = f"{1 - share:.0%} {method}"
            if share >= _LEAST_NAMED_SHARE:
                text = f"{share:.0%} {network} + {text}"
            if len(counts) > 1:
                text += f" for {count} series"
            texts.append(text)
        return "; ".join(texts)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Mix":
        members = {}
        for name, own in saved["members"].items():
            smoothers = [Smoother(**smoother) for smoother in own["smoothers"]]
            spread = None if own["spread"] is None else Spread(**own["spread"])
            members[name] = Member(smoothers, own["network_share"], spread)
        return cls(saved["usual_share"], saved["walk_share"], members)


def smoothing_forecasts(
    members: dict[str, Member], series: Series, panel: Panel, windows: Windows
) -> Tensor:
    """Returns the members' forecasts for the windows, scaled as the network's are."""
    result = torch.zeros(len(windows), panel.horizon, panel.values.shape[1])
    for place in panel.places(windows):
        forecast = members[place.name].forecasts(series, place.name, place.steps, panel.horizon)
        result[place.selection] = torch.from_numpy((forecast - place.mean) / place.scale)
    return result


class BestShare(NamedTuple):
    share: float  # the network's
    error_ratio: float  # the MAE with it, over that without the network


def find_best_share(network_errors: Tensor, smoothing_errors: Tensor) -> BestShare:
    """Errors that are NaN for the network are left out."""
    seen = ~network_errors.isnan()
    if not seen.any():
        return BestShare(0.0, 1.0)
    stride = int(seen.sum()) // _MOST_COMPARED_ERRORS + 1
    network = network_errors[seen][::stride]
    smoothing = smoothing_errors[seen][::stride]
    shares = [n / _SHARE_STEPS for n in range(_SHARE_STEPS + 1)]
    errors = [float(torch.lerp(smoothing, network, share).abs().mean()) for share in shares]
    return BestShare(shares[int(np.argmin(errors))], min(errors) / (errors[0] or 1))


def fit_ensemble_weights(
    members: dict[str, Member],
    panel: Panel,
    windows: Windows,
    network_errors: Tensor,
    smoothing_errors: Tensor,
) -> Mix:
    """Weighs by the backtest's errors. The fewer they are, the more the amount of data decides."""
    is_walk = torch.zeros_like(network_errors, dtype=torch.bool)
    is_demand = torch.zeros_like(is_walk)
    for place in panel.places(windows):
        is_walk[place.selection] = members[place.name].method == RANDOM_WALK
        is_demand[place.selection] = members[place.name].method == DEMAND_RATE
    usual_errors = network_errors.masked_fill(is_walk | is_demand, torch.nan)
    usual = find_best_share(usual_errors, smoothing_errors)
    walk = usual  # A series may come to look like a random walk only after the backtest.
    if is_walk.any():
        walk = find_best_share(network_errors.masked_fill(~is_walk, torch.nan), smoothing_errors)

    values = int(panel.scored[panel.parts == Part.TRAIN].sum())
    prior = _PRIOR_SHARE_LIMIT * values / (values + _VALUES_FOR_HALF_PRIOR)
    # The channels of one window are far from independent, so they count by their root.
    tested_channels = panel.scored[panel.parts == Part.BACKTEST].sum(1)
    forecasts = float(tested_channels.sqrt().sum()) / panel.horizon
    share = (forecasts * usual.share + _PRIOR_FORECASTS * prior) / (forecasts + _PRIOR_FORECASTS)
    beats_walks = forecasts >= _LEAST_WALK_FORECASTS and walk.error_ratio < _WALK_ERROR_RATIO
    return Mix(round(share, 2), walk.share if beats_walks else 0.0, {})
