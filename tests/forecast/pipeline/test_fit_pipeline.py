"""Series that are too thin for a network, and a refit that goes wrong."""

from unittest import mock

import numpy as np
import pytest
from support.daily_series import daily, fit, noise, reloaded, weekly

from kanops.forecast.pipeline import fit_pipeline


@pytest.mark.parametrize("count", [3, 4, 7, 12, 17])
def test_a_thin_series_is_forecast_with_a_warning(count, tmp_path):
    with pytest.warns(UserWarning, match="thin"):
        forecaster = fit(50 + 5 * np.arange(count) + noise(count), 6)
    table = reloaded(forecaster, tmp_path).predict()
    assert table["forecast"][0] == pytest.approx(50 + 5 * count, abs=5)
    assert (np.diff(table["forecast"]) > 1).all()
    assert (np.diff(table["forecast-hi-80"] - table["forecast-lo-80"]) > 0).all()


def test_two_values_are_too_few():
    with pytest.raises(ValueError, match="has 2 values, and needs 3"):
        fit(np.array([1.0, 2]))


def shift_every_forecast(model):
    model.linear.weight.data += 1


def shift_the_backtest_alone(model):
    model.register_forward_hook(lambda _, given, y: y + 1 if len(y) > 1 else y)


def shift_the_future_alone(model):
    model.register_forward_hook(lambda _, given, y: y + 20 if len(y) == 1 else y)


@pytest.mark.parametrize(
    "spoil", [shift_every_forecast, shift_the_backtest_alone, shift_the_future_alone, None]
)
def test_only_a_refit_that_went_wrong_is_dropped(capsys, spoil):
    train = fit_pipeline.FitPipeline._train

    def spoiled(self, preset, task, stage):
        fitted = train(self, preset, task, stage)
        if stage == "final" and spoil:
            spoil(fitted.model)
        return fitted

    with mock.patch.object(fit_pipeline.FitPipeline, "_train", spoiled):
        table = fit(daily(weekly(300)), model="cyclekan").predict()
    np.testing.assert_allclose(table["forecast"], (weekly(307) - 2 * noise(307))[300:], atol=4)
    assert ("the tested one is kept" in capsys.readouterr().err) == (spoil is not None)
