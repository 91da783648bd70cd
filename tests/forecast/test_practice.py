"""What people bring to `Forecaster`: short series, spikes, calendars and known futures."""

import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from kanops.forecast import Forecaster, read_series
from kanops.forecast.pipeline import fit_pipeline, smoothing
from kanops.forecast.pipeline.prediction import Predictor
from kanops.forecast.pipeline.preparation import Prepared


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def weekly(count, seed=0):
    return 100 + 20 * np.sin(2 * np.pi * np.arange(count) / 7) + 2 * noise(count, seed)


def daily(values, **columns):
    return pd.DataFrame(
        {"ds": pd.date_range("2022-01-03", periods=len(values)), "y": values} | columns
    )


def fit(data, horizon=7, targets=None, **options):
    settings = {"epochs": 2, "steps_per_epoch": 10}
    return Forecaster(horizon, settings=settings, **options).fit(data, targets)


def reloaded(forecaster, folder):
    forecaster.save(folder / "model")
    loaded = Forecaster.load(folder / "model")
    pd.testing.assert_frame_equal(loaded.predict(), forecaster.predict(), check_exact=True)
    return loaded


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


@pytest.mark.parametrize("place", [-1, -2, -30])
def test_a_lone_spike_is_set_aside_and_noted(place, capsys):
    values = weekly(307)
    values[300 + place] = 1000
    table = fit(daily(values[:300])).predict()
    np.testing.assert_allclose(table["forecast"], values[300:], atol=8)
    assert "1 lone outlier of 'y'; the latest is 1000" in capsys.readouterr().err


def test_a_shift_of_level_is_followed(capsys):
    values = weekly(307) + 300 * (np.arange(307) >= 290)
    assert fit(daily(values[:300])).predict()["forecast"].mean() > 330
    assert "outlier" not in capsys.readouterr().err


def test_a_refit_that_went_wrong_is_not_used(capsys):
    train = fit_pipeline.FitPipeline._train

    def spoiled(self, preset, task, stage):
        fitted = train(self, preset, task, stage)
        if stage == "final":
            fitted.model.linear.weight.data += 1
        return fitted

    with mock.patch.object(fit_pipeline.FitPipeline, "_train", spoiled):
        table = fit(daily(weekly(300)), model="cyclekan").predict()
    np.testing.assert_allclose(table["forecast"], (weekly(307) - 2 * noise(307))[300:], atol=4)
    assert "the tested one is kept" in capsys.readouterr().err


def test_bounds(tmp_path):
    counts = daily(np.random.default_rng(0).poisson(np.linspace(200, 1, 200)))

    def extremes(**options):
        table = reloaded(fit(counts, 28, **options), tmp_path).predict().iloc[:, 2:]
        return table.min(axis=None), table.max(axis=None)

    assert extremes()[0] == 0 and extremes(bounds=(-math.inf, None))[0] < -5
    assert extremes(bounds=(2, 9)) == (2, 9)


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


def promoted(count, seed=0):
    random = np.random.default_rng(seed)
    promo, heat = 1.0 * (random.random(count) < 0.2), random.uniform(0, 30, count)
    truth = weekly(count, seed) + 50 * promo + 0.1 * (heat - 15) ** 2
    return daily(
        np.where(np.arange(count) < count - 7, truth, np.nan), promo=promo, heat=heat
    ), truth[-7:]


def test_known_future_covariates(tmp_path):
    frame, truth = promoted(300)
    forecaster = reloaded(fit(frame, targets="y"), tmp_path)
    table = forecaster.predict()
    assert table["ds"].tolist() == frame["ds"][-7:].tolist()
    np.testing.assert_allclose(table["forecast"], truth, atol=7)
    ((found, _, _),) = Predictor(forecaster._state, forecaster._state.history).latest([])
    np.testing.assert_allclose(found.parts["effect of promo"][0], 50 * frame["promo"][-7:], atol=2)
    with pytest.raises(ValueError, match="needs 'promo' for the 7 steps after"):
        forecaster.predict(frame[:-3])


def test_futures_that_are_not_used_are_named(capsys):
    frame, _ = promoted(100)
    assert fit(frame[:-3], targets="y").predict()["ds"][0] == frame["ds"][93]
    assert "'heat', 'promo' do not cover the horizon" in capsys.readouterr().err
    fit(frame)
    assert "name it with --target" in capsys.readouterr().err


def test_each_id_of_a_long_table_has_its_own_covariates(tmp_path):
    frames, truths = zip(*(promoted(200 + n, n) for n in range(3)), strict=True)
    long = pd.concat(
        f.assign(unique_id=n, stock=f["y"] * 0 + noise(len(f))) for n, f in enumerate(frames)
    )
    forecaster = reloaded(fit(long[long["unique_id"] < 2], targets="y"), tmp_path)
    assert forecaster.network.channels == 2 and forecaster.backtest()["unique_id"].tolist() == [
        0,
        1,
    ]
    table = forecaster.predict(long)
    assert table["unique_id"].unique().tolist() == [0, 1, 2]
    np.testing.assert_allclose(table["forecast"], np.concatenate(truths), atol=9)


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


@pytest.mark.parametrize(("step", "hours", "days"), [("h", range(9, 17), 5), ("D", [0], 6)])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_opening_times_continue(step, hours, days, zone, tmp_path):
    times = pd.date_range("2023-01-02", "2023-04-02", freq=step, tz=zone)
    times = times[times.hour.isin(hours) & (times.day_of_week < days)]
    values = pd.Series(
        50 + 3.0 * times.hour + 4 * times.day_of_week + 0.3 * noise(len(times)), times
    )
    count = len(hours) * days + 2
    table = reloaded(fit(values[:-count], count), tmp_path).predict()
    assert table["ds"].tolist() == times[-count:].tolist()
    assert np.abs(table["forecast"] - values[-count:].to_numpy()).mean() < 3


@pytest.mark.parametrize("last", ["2023-03-25 23:00", "2023-10-28 23:00"])
def test_daily_cycles_keep_their_local_hour(last):
    times = pd.date_range(end=last, periods=900, freq="h", tz="Europe/London")
    table = fit(pd.Series(100.0 * (times.hour == 8) + 10 + noise(900), times), 48).predict()
    assert (table["ds"].diff()[1:] == pd.Timedelta("1h")).all()
    assert table["ds"][table["forecast"] > 60].dt.hour.tolist() == [8, 8]


def test_the_suns_cycle_ignores_the_clock():
    times = pd.date_range(end="2023-10-28 23:00", periods=6000, freq="h", tz="Europe/London")
    noon = pd.Series(100.0 * (times.tz_convert("UTC").hour == 12) + 10 + noise(6000), times)
    table = fit(noon, 24, model="seasonal-naive").predict()
    assert table["ds"][table["forecast"].idxmax()].tz_convert("UTC").hour == 12


@pytest.mark.parametrize("frequency", ["BME", "BMS", "BQE"])
def test_business_months_stay_on_weekdays(frequency):
    times = pd.date_range("2005-01-01", periods=72, freq=frequency)
    table = fit(pd.Series(weekly(60), times[:60]), 12, model="seasonal-naive").predict()
    assert table["ds"].tolist() == times[60:].tolist()


def stores(*counts, column="unique_id"):
    return pd.concat(daily(weekly(c, n)).assign(**{column: n + 1}) for n, c in enumerate(counts))


def test_a_new_series_is_forecast_or_named():
    table = fit(stores(80, 90)).predict(stores(80, 90, 1))
    lone = table[table["unique_id"] == 3]
    assert len(lone) == 7 and (lone["forecast-hi-80"] > lone["forecast"] + 10).all()
    with pytest.warns(UserWarning, match=r"\['3'\] were not in the fit"):
        fit(stores(80, 80), verbose=False).predict(stores(80, 80, 80))


def test_predict_reads_as_the_fit_did(tmp_path):
    frame = stores(80, 80, column="store")
    forecaster = reloaded(fit(read_series(frame, id_column="store")), tmp_path)
    table = forecaster.predict(frame, level=np.int64(80))
    assert set(table["unique_id"]) == {1, 2} and "forecast-lo-80" in table
    pd.testing.assert_frame_equal(forecaster.predict(stores(80, 80), np.array([80])), table)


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
