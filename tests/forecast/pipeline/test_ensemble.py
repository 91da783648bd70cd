"""How the network and the smoothing methods share a forecast."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.daily_series import daily, fit, noise
from support.panels import to_series

from kanops.forecast.pipeline import ensemble
from kanops.forecast.pipeline.ensemble import Member, Mix, Shares
from kanops.forecast.pipeline.smoothing import Smoother


@pytest.mark.parametrize(
    ("rows", "horizon", "share", "has_own_intervals"),
    [(500, 6, 0.6, False), (499, 6, 0.6, True), (599, 30, 0.6, True), (2, 1, 0, True)],
)
def test_short_series_get_intervals_of_their_own(rows, horizon, share, has_own_intervals):
    series = to_series(y=np.r_[np.full(3, np.nan), noise(rows)], other=noise(rows + 3))
    member = ensemble.fit_member(series, "y", [], horizon, Shares(0.6, [0.5, 0, 0.5, 0, 0, 0]))
    assert (member.network_share, member.spread is not None) == (share, has_own_intervals)
    assert len(member.smoothers) == 2
    mix = Mix(0.6, {"y": member})
    assert Mix.from_dict(asdict(mix)) == mix


def test_describe():
    theta, drift = (Smoother(name, 0, 0.0, 0.0, 1.0) for name in ("Theta", "drift"))
    one = {"a": Member([theta, drift], 0.2, None, [0.75, 0.25])}
    assert Mix(0, one).describe("net") == "60% Theta + 20% net + 20% drift"
    two = one | {"b": Member([drift])}
    assert Mix(0, two).describe("net") == "60% drift + 30% Theta + 10% net, on average"


@pytest.mark.parametrize(
    ("calendar", "found", "length", "expected"),
    [
        ([24, 168], 5, 600, [24, 168]),
        ([24, 168], 5, 100, [24]),
        ([7, 365], 5, 900, [7]),
        ([17_280], 300, 30_000, [300]),
        ([], 1, 600, []),
    ],
)
def test_periods(calendar, found, length, expected):
    assert ensemble.choose_periods(calendar, found, length) == expected


def error_of(times, values, horizon):
    table = fit(pd.Series(values, times)[:-horizon], horizon).predict()
    return np.abs(table["forecast"] - values[-horizon:]).mean()


def test_a_yearly_wave_in_a_year_and_a_half_of_weeks():
    values = 100 + 30 * np.sin(2 * np.pi * np.arange(106) / 52.18) + 3 * noise(106)
    assert error_of(pd.date_range("2020-01-05", periods=106, freq="W"), values, 26) < 6


def test_the_weekend_in_a_few_weeks_of_hours():
    hours = pd.date_range("2023-04-03", "2023-04-30 23:00", freq="h")
    peak = np.where(hours.day_of_week < 5, 8, 14)
    values = 20 + 100 * np.exp(-(((hours.hour.to_numpy() - peak) / 2) ** 2)) + 4 * noise(len(hours))
    assert error_of(hours, values, 48) < 5


def test_an_anomaly_is_not_carried_on():
    values = 50 + lfilter([1], [1, -0.7], np.r_[noise(600), 3, 3, 3])
    last = fit(daily(values), 14).predict()["forecast"].iloc[-1]
    assert abs(last - 50) < (values[-1] - 50) / 4


def test_an_exact_cycle_is_repeated():
    values = np.resize([5.0, 9, 0, 3, 3, 12, 1], 107)
    assert error_of(pd.date_range("2023", periods=107), values, 7) < 1e-6


def test_intermittent_demand_gets_its_rate():
    random = np.random.default_rng(2)
    table = fit(daily((random.random(300) < 0.15) * random.integers(1, 10, 300))).predict()
    np.testing.assert_allclose(table["forecast"], 0.75, atol=0.25)
    assert (table["forecast-lo-95"] == 0).all() and (table["forecast-hi-95"] > 6).all()


def test_intermittent_demand_is_no_random_walk():
    random = np.random.default_rng(4)
    demands = (random.random(900) < 0.1) * random.integers(1, 10, 900)
    demands[-1] = 5
    np.testing.assert_allclose(fit(daily(demands)).predict()["forecast"], 0.5, atol=0.25)


def test_zeros_that_come_by_the_clock_are_not_intermittent():
    sunshine = np.resize([0, 0, 9, 9], 100) * (1 + 0.1 * noise(100))
    assert not ensemble.is_intermittent(sunshine, [4])
    assert ensemble.is_intermittent(np.random.default_rng(0).permutation(sunshine), [4])


def test_random_walks_are_forecast_flat():
    prices = 100 * np.exp(np.cumsum(0.001 + 0.02 * noise((1500, 5)), 0))
    table = fit(pd.DataFrame(prices, pd.bdate_range("2015-01-01", periods=1500)), 250).predict()
    np.testing.assert_allclose(table["forecast"], prices[-1].repeat(250), rtol=0.02)


def test_a_smooth_cycle_is_no_random_walk():
    values = 6 * np.sin(np.arange(1200) * np.pi / 48) + noise(1200).cumsum() * 0.5
    times = pd.date_range("2023", periods=1200, freq="15min")
    assert np.ptp(fit(pd.Series(values, times), 96).predict()["forecast"]) > 8
