from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support.daily_series import daily, fit, noise

from kanops.forecast.pipeline import smoothing


@pytest.mark.parametrize("period", [1, 4])
@pytest.mark.parametrize("shift", [0, -100])
def test_the_stored_recursion_is_statsmodels(period, shift):
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    values = 100 + shift + noise(60).cumsum() + np.resize([8, -3, 1, -6], 60) * (period > 1)
    with mock.patch.object(
        ETSModel, "smooth", autospec=True, side_effect=ETSModel.smooth
    ) as smooth:
        ours = smoothing.fit_smoothers(values[:50], 3, period)[1]
    (model, numbers), unit = smooth.call_args.args, np.abs(values[:50]).max() / 100
    options = {n: getattr(model, n) for n in ("error", "trend", "damped_trend", "seasonal")}
    theirs = ETSModel(values / unit, **options, seasonal_periods=period).smooth(numbers)
    np.testing.assert_allclose(
        ours.forecasts(values, 3, np.array([60]), 3)[0], unit * theirs.forecast(3)
    )


def test_intermittent_demand_gets_its_rate():
    random = np.random.default_rng(2)
    table = fit(daily((random.random(300) < 0.15) * random.integers(1, 10, 300))).predict()
    np.testing.assert_allclose(table["forecast"], 0.75, atol=0.25)
    assert (table["forecast-lo-95"] == 0).all() and (table["forecast-hi-95"] > 6).all()


def test_random_walks_are_forecast_flat():
    prices = 100 * np.exp(np.cumsum(0.001 + 0.02 * noise((1500, 5)), 0))
    table = fit(pd.DataFrame(prices, pd.bdate_range("2015-01-01", periods=1500)), 250).predict()
    np.testing.assert_allclose(table["forecast"], prices[-1].repeat(250), rtol=0.02)


def test_a_smooth_cycle_is_no_random_walk():
    values = 6 * np.sin(np.arange(600) * np.pi / 48) + noise(600).cumsum() * 0.7
    names = [smoothing.fit_smoothers(values, 0, period)[0].name for period in (1, 96)]
    assert names == [smoothing.RANDOM_WALK, "Theta"]
