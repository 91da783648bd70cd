"""The choices that `model="auto"` makes before it trains."""

import numpy as np
import pytest
from support.daily_series import noise
from support.panels import to_panel, to_series

from kanops.forecast.pipeline import auto


def cycle(rows, period):
    return np.sin(2 * np.pi * np.arange(rows) / period) + 0.1 * noise(rows)


@pytest.mark.parametrize(
    ("rows", "horizon", "season", "expected"),
    [
        (3000, 6, 24, [24, 48, 168, 336]),
        (3000, 1, 1, [4, 14, 16, 96]),
        (3000, 30, 7, [30, 60, 96, 98]),
        (3000, 6, 168, [168, 336, 720]),
        (300, 6, 24, [24, 48, 102]),  # This is half of 210 training rows less a horizon.
    ],
)
def test_candidate_lookbacks(rows, horizon, season, expected):
    panel = to_panel(to_series(y=noise(rows)), horizon, season)
    assert auto.candidate_lookbacks(panel) == expected


@pytest.mark.parametrize(("rows", "expected"), [(3000, 96), (100, 32), (18, 2)])
def test_the_usual_lookback_leaves_windows_to_train_on(rows, expected):
    assert auto.usual_lookback(to_panel(to_series(y=noise(rows)), 6)) == expected


def test_a_calendar_cycle_is_a_candidate_only_if_it_was_seen_twice():
    panel = to_panel(to_series(y=cycle(600, 10)), 6)
    found, *others = auto.candidate_periods(panel, [24, 168, 300])
    assert 10 in found and others == [(), (24,), (*found, 24, 168)]


@pytest.mark.parametrize(
    ("rows", "hidden"), [(1, 8), (1999, 8), (2000, 32), (19_999, 32), (20_000, None)]
)
def test_the_network_grows_with_the_data(rows, hidden):
    assert auto.choose_size(rows) == ({} if hidden is None else {"hidden": hidden, "experts": 1})


def test_the_cycle_that_the_data_have_is_chosen():
    shape = np.tile(noise(50, seed=1), 30)
    panel = to_panel(to_series(y=shape + 0.3 * noise(1500)), 6)
    settings, lookback = auto.choose_settings(panel, [50], lookback=8, seed=0)
    assert 50 in settings["periods"] and lookback == 8


def test_the_lookback_reaches_what_the_series_remembers():
    values = noise(4000)
    for step in range(40, len(values)):
        values[step] += 0.9 * values[step - 40]
    settings, lookback = auto.choose_settings(to_panel(to_series(y=values), 2), [], None, seed=0)
    assert lookback == 96 and settings["hidden"] == 32


def test_every_channel_counts_towards_the_size():
    series = to_series(**{f"y{n}": noise(600, seed=n) for n in range(6)})
    assert auto.choose_settings(to_panel(series, 2), [], 4, seed=0)[0]["hidden"] == 32
