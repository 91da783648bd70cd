"""`model="auto"`: how the network and the smoothing methods share a forecast."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.panel import Panel, Part
from kanops.forecast.pipeline.smoothing import (
    DEMAND_RATE,
    EXACT_REPEAT,
    RANDOM_WALK,
    Smoother,
    best_period,
    fit_smoothers,
)
from kanops.forecast.pipeline.spreads import Spread
from kanops.forecast.reading.series import Series

_CALIBRATED = 500  # values of a series, for its backtest to give its intervals
_HALF_TRUSTED = 1500  # training values at which the network starts with half its greatest share
_PRIOR_FORECASTS = 8  # what that starting share counts for, against the backtest


@dataclass(frozen=True)
class Member:
    """One series' methods. They share equally what the network leaves."""

    smoothers: list[Smoother]
    network_share: float = 0.0
    spread: Spread | None = None

    @classmethod
    def of(
        cls, series: Series, name: str, periods: list[int], until: int | None = None
    ) -> "Member":
        values, first = series.values[name], series.first_steps[name]
        if until is not None:
            values = values[: max(until - first, np.flatnonzero(~np.isnan(values))[0] + 1)]
        return cls(fit_smoothers(values, first, best_period(values, periods)))

    @property
    def method(self) -> str:
        return ", ".join(s.name for s in self.smoothers)

    def forecasts(self, series: Series, name: str, steps: np.ndarray, horizon: int) -> np.ndarray:
        """(steps, horizon), from each of the steps on."""
        values, first = series.values[name], series.first_steps[name]
        origins = (steps - first).clip(1, len(values))
        return np.mean([s.forecasts(values, first, origins, horizon) for s in self.smoothers], 0)


@dataclass(frozen=True)
class Mix:
    usual_share: float
    walk_share: float  # the network's, in a series that looks like a random walk
    members: dict[str, Member]

    def share(self, member: Member) -> float:
        return {DEMAND_RATE: 0.0, EXACT_REPEAT: 0.0, RANDOM_WALK: self.walk_share}.get(
            member.method, self.usual_share
        )

    def completed(self, member: Member, series: Series, name: str, horizon: int) -> Member:
        """With the network's share in it, and its own intervals if it needs them."""
        values, spread = series.values[name], None
        count = int(np.isfinite(values).sum())
        if count < max(_CALIBRATED, 20 * horizon) or member.method == DEMAND_RATE:
            spread = Spread.of(member.smoothers, values, series.first_steps[name], horizon)
        return Member(member.smoothers, self.share(member) * (count >= 3), spread)

    def describe(self, network: str) -> str:
        kinds = Counter((m.network_share, m.method) for m in self.members.values())
        return "; ".join(
            f"{share:.0%} {network} + " * (share >= 0.005)
            + f"{1 - share:.0%} {method}"
            + f" for {count} series" * (len(kinds) > 1)
            for (share, method), count in kinds.most_common()
        )

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Mix":
        members = {
            name: Member(
                [Smoother(**s) for s in own["smoothers"]],
                own["network_share"],
                own["spread"] and Spread(**own["spread"]),
            )
            for name, own in saved["members"].items()
        }
        return cls(saved["usual_share"], saved["walk_share"], members)


def smoothed(members: dict[str, Member], series: Series, panel: Panel, windows: Windows) -> Tensor:
    """Their forecasts for the windows, scaled as the network's are."""
    result = torch.zeros(len(windows), panel.horizon, panel.values.shape[1])
    for place in panel.places(windows):
        forecast = members[place.name].forecasts(series, place.name, place.steps, panel.horizon)
        result[place.rows, :, place.channel] = torch.from_numpy(
            (forecast - place.mean) / place.scale
        )
    return result


def _best_share(network: Tensor, smoothing: Tensor) -> tuple[float, float]:
    """From their errors: the network's best share, and the MAE then over that without it."""
    seen = ~network.isnan()
    if not seen.any():
        return 0.0, 1.0
    network, smoothing = (t[seen][:: int(seen.sum()) // 500_000 + 1] for t in (network, smoothing))
    errors = [float(torch.lerp(smoothing, network, n / 20).abs().mean()) for n in range(21)]
    return int(np.argmin(errors)) / 20, min(errors) / (errors[0] or 1)


def weighed(
    members: dict[str, Member], panel: Panel, windows: Windows, network: Tensor, smoothing: Tensor
) -> Mix:
    """From the backtest's errors. The fewer they are, the more the amount of data decides."""
    kinds = torch.zeros(len(windows), 1, panel.values.shape[1])
    for place in panel.places(windows):
        kind = {RANDOM_WALK: 1, DEMAND_RATE: 2}.get(members[place.name].method, 0)
        kinds[place.rows, 0, place.channel] = kind
    (usual, usual_error), (walk, error) = (
        _best_share(network.masked_fill(kinds != n, torch.nan), smoothing) for n in (0, 1)
    )
    if not (kinds == 1).any():  # a series may come to look like one only after the backtest
        walk, error = usual, usual_error
    values = int(panel.scored[panel.parts == Part.TRAIN].sum())
    tested = panel.scored[panel.parts == Part.BACKTEST]
    # Channels of one window are far from independent.
    forecasts = float(tested.sum(1).sqrt().sum()) / panel.horizon
    prior = 0.7 * values / (values + _HALF_TRUSTED)
    share = (forecasts * usual + _PRIOR_FORECASTS * prior) / (forecasts + _PRIOR_FORECASTS)
    return Mix(round(share, 2), walk if forecasts >= 30 and error < 0.98 else 0.0, {})
