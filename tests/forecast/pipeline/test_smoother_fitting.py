import numpy as np
import pytest
from scipy.signal import lfilter
from support.daily_series import noise

from kanops.forecast.pipeline.smoother_fitting import fit_smoothers


def forecasts(values, periods=(), horizon=12):
    smoothers = fit_smoothers(values, 5, list(periods), horizon)
    origin = np.array([len(values)])
    return {s.name: s.forecasts(values, 5, origin, horizon)[0] for s in smoothers}


def test_each_method_continues_a_line_in_its_own_way():
    found = forecasts(10 + 2 * np.arange(50.0))
    np.testing.assert_allclose(found["drift"], 110 + 2 * np.arange(12))
    np.testing.assert_allclose(found["Theta"], 109 + np.arange(12))
    np.testing.assert_allclose(found["the last value"], 108)
    assert 126 < found["damped trend"][-1] < 132


def test_the_damped_state_is_that_of_the_recursion():
    values = 50 + np.cumsum(0.3 + noise(300))
    damped = fit_smoothers(values, 0, [], 1)[1]
    shifted = damped.forecasts(values, 1, np.array([300]), 5)  # This runs from the first value.
    np.testing.assert_allclose(damped.forecasts(values, 0, np.array([300]), 5), shifted, rtol=1e-3)


def test_an_anomaly_fades_at_the_series_own_rate():
    values = 50 + lfilter([1], [1, -0.8], np.r_[noise(1000), 8])
    expected = 50 + (values[-1] - 50) * 0.8 ** np.arange(1, 13)
    np.testing.assert_allclose(forecasts(values)["return to the mean"], expected, atol=0.6)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_a_season_grows_with_a_positive_level(unit):
    truth = unit * (20 + np.arange(132)) * np.resize([1.3, 0.8, 0.9, 1.0], 132)
    found = forecasts(truth[:120], [4])
    np.testing.assert_allclose(found["drift"], truth[120:], rtol=0.02)
    np.testing.assert_allclose(found["seasonal naive"], np.resize(truth[116:120], 12))
