import numpy as np
import pytest
from scipy import stats
from support.daily_series import noise

from kanops.forecast.pipeline.residual_intervals import (
    Spread,
    fit_demand_spread,
    fit_spread,
    guess_spread,
)
from kanops.forecast.pipeline.smoothing import Smoother

LAST_VALUE = Smoother("the last value", 0, 0.0, level=0.0, level_rate=1.0)


@pytest.mark.parametrize(("count", "freedom"), [(4, 3), (100, 8)])
def test_ends_follow_students_t(count, freedom):
    steps = np.arange(1, 5)
    half = stats.t.ppf(0.9, freedom) * 0.85 * np.sqrt(1 + 3 * steps / count) * 0.1 * steps**0.7
    centre = np.full(4, 10.0)
    np.testing.assert_allclose(Spread(0.1, 0.7, count).ends(centre, 80), (10 - half, 10 + half))
    relative = Spread(0.1, 0.7, count, relative=True).ends(centre, 80)
    np.testing.assert_allclose(relative, (10 / np.exp(half), 10 * np.exp(half)))


def test_demand_takes_the_quantiles_that_were_seen():
    spread = fit_demand_spread(np.arange(101.0))
    np.testing.assert_allclose(spread.ends(np.array([50.0, 95.0]), 80), ([10, 10], [90, 95]))


def test_a_random_walks_errors_grow_as_the_root_of_the_step():
    # Errors before the last 200 values must not count.
    values = np.r_[1000 * noise(100), 2 * noise(200, seed=3).cumsum()]
    spread = fit_spread([LAST_VALUE], [1], values - values[100:].mean(), 0, horizon=4)
    assert spread.scale == pytest.approx(2, rel=0.15) and not spread.relative
    assert spread.power == pytest.approx(0.5, abs=0.1) and spread.count == 200


def test_a_series_far_from_zero_has_relative_errors():
    spread = fit_spread([LAST_VALUE], [1], 500 * np.exp(0.01 * noise(200).cumsum()), 0, horizon=1)
    assert spread.relative and spread.scale == pytest.approx(0.01, rel=0.15)


def test_values_with_no_errors_get_a_guess():
    assert fit_spread([LAST_VALUE], [1], np.full(9, -50.0), 0, horizon=3) == Spread(10.0)
    assert guess_spread(0).scale == 0.2
