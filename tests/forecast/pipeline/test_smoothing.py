"""The recursion that stored models rely on."""

from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from support.daily_series import noise

from kanops.forecast.pipeline.smoothing import Smoother


@pytest.mark.parametrize("kind", ["add", "mul"])
def test_the_recursion_is_statsmodels(kind):
    values = 100 + noise(60).cumsum() + np.resize([8, -3, 1, -6], 60)
    shape = [1.05, 0.97, 1.02, 0.96] if kind == "mul" else [5, -3, 2, -4]
    model = ETSModel(values, trend="add", damped_trend=True, seasonal=kind, seasonal_periods=4)
    theirs = model.smooth([0.4, 0.4 * 0.1, 0.6 * 0.2, 0.9, 100, 0.5, *shape])
    level, trend, _ = theirs.states[39]
    season = theirs.states[36:40, 2].tolist()
    ours = Smoother("", 39, values[39], level, 0.4, trend, 0.1, 0.9, season, 0.2, kind == "mul")
    found = ours.forecasts(values, 0, np.array([60]), 3)[0]
    np.testing.assert_allclose(found, theirs.forecast(3))


def test_an_anomaly_fades_over_the_forecast_and_over_a_gap():
    smoother = Smoother("", 0, 10.0, 10.0, 0.0, anomaly_rate=1.0, anomaly_decay=0.5)
    found = smoother.forecasts(np.array([10, 18, np.nan]), 0, np.array([2, 3]), 2)
    np.testing.assert_allclose(found, [[14, 12], [12, 11]])
    halved = replace(smoother, anomaly_share=0.5)
    np.testing.assert_allclose(halved.forecasts(np.array([10, 18]), 0, np.array([2]), 1), 12)


def test_on_other_data_a_slow_mean_starts_at_their_mean():
    smoother = Smoother("", 0, 10.0, 10.0, 0.002, anomaly_rate=1.0)
    values = np.r_[90, np.full(99, 50.0)]
    assert smoother.forecasts(values, 0, np.array([100]), 1) == pytest.approx(50.4, abs=0.1)
