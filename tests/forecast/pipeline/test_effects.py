from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.daily_series import fit, noise, promoted, reloaded, weekly

from kanops.forecast import read_series
from kanops.forecast.pipeline.effects import Effects, Known, fit_effects
from kanops.forecast.pipeline.preparation import Prepared


def test_a_yearly_peak():
    days = pd.date_range("2019-10-25", "2023-12-28")
    truth = 100 + 80 * ((days.month == 12) & (days.day >= 20) & (days.day <= 24))
    table = fit(pd.Series(truth + 3 * noise(len(days)), days)[:-14], 14).predict()
    np.testing.assert_allclose(table["forecast"], truth[-14:], atol=5)


def test_a_holiday_that_moves(tmp_path):
    days = pd.date_range("2021-01-01", "2024-04-02")
    fridays = days.isin(pd.to_datetime(["2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29"]))
    sales = pd.Series(weekly(len(days)) - 60 * fridays, days)
    errors = [
        np.abs(
            reloaded(fit(sales[:-7], country=country), tmp_path).predict()["forecast"]
            - sales[-7:].to_numpy()
        ).max()
        for country in ("DE-BY", None)
    ]
    assert errors[0] < 8 and errors[1] > 50


def test_the_backtest_shapes_no_effect():
    frame, _ = promoted(300)
    forecaster = fit(frame, targets="y")
    state = forecaster._state
    found = []
    for factor in (1, 5):
        frame.loc[250:, "y"] *= factor
        prepared = Prepared(read_series(frame), replace(state.preparation, effects={}), 7)
        prepared.remove_effects(7, {"y": state.history.first_steps["y"] + 250})
        found.append(prepared.effects)
    assert found[0] == found[1] != state.preparation.effects


def test_few_or_constant_values_have_no_effects():
    def fit_on(values):
        price = noise(len(values))
        return fit_effects(values * price, Known({"price": price}, None, None), 1)

    assert fit_on(np.ones(11)) == fit_on(np.zeros(50)) == Effects()
    assert fit_on(np.ones(50)).curves["price"]


def test_a_covariate_beyond_its_past_range_is_named(capsys):
    frame, _ = promoted(300)
    forecaster = fit(frame, targets="y")
    assert "past range" not in capsys.readouterr().err
    frame.loc[297, "heat"] = 45
    forecaster.predict(frame)
    assert "'heat' goes to 45, outside its past range" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="'heat' goes to 45"):
        fit(frame, targets="y", verbose=False)


def test_a_covariate_that_only_names_the_weekday_has_no_curve():
    days = pd.date_range("2022-01-03", periods=300)
    covariates = {name: 1.0 * (days.day_name() == name) for name in days.day_name()[:6]}
    assert not fit_effects(weekly(300), Known(covariates, None, None), 7).curves
