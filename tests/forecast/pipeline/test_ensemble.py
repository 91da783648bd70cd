"""How the network and the smoothing methods share a forecast."""

from dataclasses import asdict

import numpy as np
import pytest
import torch
from support.daily_series import noise
from support.panels import to_panel, to_series

from kanops.forecast.pipeline import ensemble
from kanops.forecast.pipeline.ensemble import Member, Mix
from kanops.forecast.pipeline.panel import Part
from kanops.forecast.pipeline.smoothing import DEMAND_RATE, EXACT_REPEAT, RANDOM_WALK, Smoother


def member(name, share=0.0):
    return Member([Smoother(name, 0, 0.0, level=0.0, level_rate=1.0)], share)


@pytest.mark.parametrize(
    ("method", "share"), [("Theta", 0.6), (RANDOM_WALK, 0.1), (DEMAND_RATE, 0), (EXACT_REPEAT, 0)]
)
def test_the_networks_share_depends_on_the_kind_of_series(method, share):
    assert Mix(0.6, 0.1, {}).network_share(member(method)) == share


@pytest.mark.parametrize(
    ("rows", "horizon", "method", "share", "has_own_intervals"),
    [
        (500, 6, "Theta", 0.6, False),
        (499, 6, "Theta", 0.6, True),
        (599, 30, "Theta", 0.6, True),
        (600, 30, "Theta", 0.6, False),
        (900, 6, DEMAND_RATE, 0, True),
        (2, 1, "Theta", 0, True),
    ],
)
def test_short_series_get_intervals_of_their_own(rows, horizon, method, share, has_own_intervals):
    series = to_series(y=np.r_[np.full(3, np.nan), noise(rows)], other=noise(rows + 3))
    whole = Mix(0.6, 0.1, {}).complete_member(member(method), series, "y", horizon)
    assert (whole.network_share, whole.spread is not None) == (share, has_own_intervals)
    mix = Mix(0.6, 0.1, {"y": whole})
    assert Mix.from_dict(asdict(mix)) == mix


def test_describe():
    one = {"a": member("Theta", 0.25)}
    assert Mix(0, 0, one).describe("net") == "25% net + 75% Theta"
    three = one | {"b": member("drift"), "c": member("drift")}
    expected = "100% drift for 2 series; 25% net + 75% Theta for 1 series"
    assert Mix(0, 0, three).describe("net") == expected


def test_a_member_sees_nothing_of_the_backtest():
    series = to_series(y=np.r_[np.full(50, 3.0), np.full(50, 900.0)])
    first = series.first_steps["y"]
    (smoother,) = ensemble.fit_member(series, "y", [1], until=first + 50).smoothers
    assert (smoother.step, smoother.level) == (first + 49, 3.0)


def test_the_best_share_cancels_opposite_errors():
    network = torch.tensor([1.0, 1.0, torch.nan])
    found = ensemble.find_best_share(network, torch.tensor([-3.0, -3.0, 50.0]))
    assert found == (0.75, 0.0)
    assert ensemble.find_best_share(network, 2 * network) == (1.0, 0.5)
    assert ensemble.find_best_share(network[2:], torch.ones(1)) == (0.0, 1.0)


def weigh(rows, network_error, method="Theta"):
    """The smoothing methods' errors are all 1."""
    panel = to_panel(to_series(y=noise(rows)), horizon=5)
    windows = panel.windows(1, Part.BACKTEST)
    ones = torch.ones(len(windows), 5, 1)
    members = {"y": member(method)}
    return ensemble.fit_ensemble_weights(members, panel, windows, network_error * ones, ones)


@pytest.mark.parametrize(("network_error", "backtest_share"), [(0.5, 1), (2.0, 0)])
def test_the_share_lies_between_the_backtests_and_the_prior(network_error, backtest_share):
    # Of 1,000 rows, 700 train and 200 make 40 forecasts. The prior counts as 8.
    prior = 0.7 * 700 / (700 + 1500)
    expected = (40 * backtest_share + 8 * prior) / 48
    assert weigh(1000, network_error).usual_share == round(expected, 2)


@pytest.mark.parametrize(
    ("rows", "network_error", "share"), [(1000, 0.9, 1), (1000, 0.99, 0), (700, 0.5, 0)]
)
def test_a_random_walk_takes_the_network_only_on_good_evidence(rows, network_error, share):
    assert weigh(rows, network_error, RANDOM_WALK).walk_share == share


def test_intermittent_demand_has_no_say_in_the_share():
    assert weigh(1000, 0.5, DEMAND_RATE).usual_share == weigh(1000, 2.0).usual_share
