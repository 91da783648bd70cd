"""`model="auto"`: how the network and the smoothing methods share a forecast."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.panel import Panel, split
from kanops.forecast.pipeline.residual_intervals import Spread, fit_demand_spread, fit_spread
from kanops.forecast.pipeline.rolling_origins import replay_origins
from kanops.forecast.pipeline.smoother_fitting import LONGEST_PERIOD, fit_smoothers
from kanops.forecast.pipeline.smoothing import (
    INTERMITTENT_ZEROS,
    LEAST_VALUES,
    Smoother,
    combine_forecasts,
)
from kanops.forecast.reading.series import Series

# A series needs so many values, and so many horizons, for its backtest to give its intervals.
_CALIBRATED_VALUES = 500
_CALIBRATED_HORIZONS = 20
_LEAST_NAMED_SHARE = 0.005  # Less would print as 0%.


@dataclass(frozen=True)
class Member:
    """One series' methods. They share what the network leaves."""

    smoothers: list[Smoother]
    network_share: float = 0.0
    spread: Spread | None = None
    weights: list[float] | None = None  # Format 2 has none, and its smoothers count equally.

    def shares(self) -> list[float]:
        return self.weights or [1 / len(self.smoothers)] * len(self.smoothers)

    def forecasts(self, series: Series, name: str, steps: np.ndarray, horizon: int) -> np.ndarray:
        """Returns (steps, horizon) forecasts, from each of the steps on."""
        values, first = series.values[name], series.first_steps[name]
        origins = (steps - first).clip(1, len(values))
        return combine_forecasts(self.smoothers, self.shares(), values, first, origins, horizon)


@dataclass(frozen=True)
class Mix:
    """Each series' methods. Saved models hold these fields."""

    usual_share: float  # the network's, in a series that was not in the fit
    members: dict[str, Member]

    def describe(self, network: str) -> str:
        """Names each method's mean share over the series."""
        totals: dict[str, float] = defaultdict(float)
        for member in self.members.values():
            totals[network] += member.network_share
            for smoother, share in zip(member.smoothers, member.shares(), strict=True):
                totals[smoother.name] += (1 - member.network_share) * share
        means = [(total / len(self.members), name) for name, total in totals.items()]
        named = [pair for pair in sorted(means, reverse=True) if pair[0] >= _LEAST_NAMED_SHARE]
        text = " + ".join(f"{share:.0%} {name}" for share, name in named)
        return text if len(self.members) == 1 else f"{text}, on average"

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Mix":
        members = {}
        for name, own in saved["members"].items():
            smoothers = [Smoother(**smoother) for smoother in own["smoothers"]]
            spread = None if own["spread"] is None else Spread(**own["spread"])
            members[name] = Member(smoothers, own["network_share"], spread, own.get("weights"))
        return cls(saved["usual_share"], members)


def choose_periods(calendar: list[int], found: int, length: int) -> list[int]:
    """Returns the calendar's nested cycles or, if none fits into the series, the one `found`."""
    fitting = [period for period in calendar if period <= min(length, LONGEST_PERIOD)]
    if fitting:
        return [period for period in fitting if period % fitting[0] == 0]
    return [found] if 1 < found <= LONGEST_PERIOD else []


def is_intermittent(values: np.ndarray, periods: list[int]) -> bool:
    """Whether it is mostly zeros, and not by the clock as sunshine is.

    The network learns a median, which is then zero, and so it has no part in such a series.
    """
    is_zero = values[~np.isnan(values)] == 0
    if not len(is_zero) or is_zero.mean() <= INTERMITTENT_ZEROS or np.nanmin(values) < 0:
        return False
    changes_by_chance = 2 * is_zero.mean() * (1 - is_zero.mean())
    changes = [np.mean(is_zero[n:] != is_zero[:-n]) for n in periods if n < len(is_zero)]
    return bool(min(changes, default=1) > changes_by_chance / 2)


class Shares(NamedTuple):
    network: float
    smoothers: list[float]  # of the rest


def fit_member(
    series: Series, name: str, periods: list[int], horizon: int, shares: Shares
) -> Member:
    """Fits the smoothers to the whole series and, if the backtest cannot give them, intervals."""
    values, first = series.values[name], series.first_steps[name]
    fitted = zip(fit_smoothers(values, first, periods, horizon), shares.smoothers, strict=True)
    used = [(smoother, weight) for smoother, weight in fitted if weight > 0]
    smoothers = [smoother for smoother, _ in used]
    weights = [weight for _, weight in used]
    count = int(np.isfinite(values).sum())
    member = Member(smoothers, shares.network if count >= LEAST_VALUES else 0.0, None, weights)
    if is_intermittent(values, periods):
        return replace(member, network_share=0.0, spread=fit_demand_spread(values))
    if count >= max(_CALIBRATED_VALUES, _CALIBRATED_HORIZONS * horizon):
        return member
    return replace(member, spread=fit_spread(smoothers, weights, values, first, horizon))


def weigh_alone(
    series: Series, name: str, periods: list[int], horizon: int, network_share: float
) -> Shares:
    """Weighs the smoothers of a series that the network was not tested on."""
    values, first = series.values[name], series.first_steps[name]
    steps = first + np.arange(split(len(values), horizon)[0], len(values))
    weights = replay_origins(values, first, periods, horizon, steps).weights
    last_value_share = float(weights[-1])
    return Shares(network_share * (1 - last_value_share), weights.tolist())


class PanelReplay(NamedTuple):
    """The forecasts are (windows, horizon, channels), scaled as the network's are."""

    combined: Tensor
    without_network: Tensor
    shares: dict[str, Shares]


def replay_panel(
    series: Series,
    periods: dict[str, list[int]],
    panel: Panel,
    windows: Windows,
    network: Tensor | None,
) -> PanelReplay:
    """Replays each target over the windows. `network` holds its forecasts for them."""
    combined = torch.zeros(len(windows), panel.horizon, panel.values.shape[1])
    without_network = torch.zeros_like(combined)
    shares = {}
    for place in panel.places(windows):
        values, first = series.values[place.name], series.first_steps[place.name]
        earlier = values[: max(0, place.steps[0] - first)]
        own = None
        if network is not None and not is_intermittent(earlier, periods[place.name]):
            own = network[place.selection].double().numpy() * place.scale + place.mean
        replay = replay_origins(values, first, periods[place.name], panel.horizon, place.steps, own)
        for tensor, forecasts in (
            (combined, replay.combined),
            (without_network, replay.without_network),
        ):
            tensor[place.selection] = torch.from_numpy((forecasts - place.mean) / place.scale)
        shares[place.name] = Shares(replay.network_share, replay.weights.tolist())
    return PanelReplay(combined, without_network, shares)
