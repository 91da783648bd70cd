import numpy as np
import pandas as pd
import polars
import pytest
from support.hourly_series import QUICK, hourly, quick, shape

from kanops.forecast import Forecaster


def test_a_forecast_in_the_datas_units_and_times(fitted):
    table = fitted.predict()
    assert list(table) == [
        "unique_id",
        "ds",
        "forecast",
        *(f"forecast-{side}-{n}" for n in (80, 95) for side in ("lo", "hi")),
    ]
    a = table[table["unique_id"] == "a"]
    assert a["ds"].tolist() == hourly(606)["time"][600:].tolist()
    np.testing.assert_allclose(a["forecast"], 1000 + 50 * shape(np.arange(600, 606)), atol=6)
    order = ["forecast-lo-95", "forecast-lo-80", "forecast", "forecast-hi-80", "forecast-hi-95"]
    assert (np.diff(table[order]) > 0).all()
    scores = fitted.backtest().set_index("unique_id")
    assert (scores["mae"] < scores["seasonal_naive_mae"]).all() and 3 < scores["mae"]["a"] < 6


def test_newer_history_needs_no_refit(fitted):
    newer = hourly(1003)
    table = fitted.predict(polars.from_pandas(newer[["b", "time", "a"]][500:]), level=None)
    assert (
        list(table) == ["unique_id", "ds", "forecast"]
        and table["ds"][0] == hourly(1004)["time"][1003]
    )
    np.testing.assert_allclose(
        table["forecast"][:6], 1000 + 50 * shape(np.arange(1003, 1009)), atol=6
    )
    for data, message in (
        (newer[["time", "a"]], "needs the series"),
        (newer[:3], "too short"),
        (newer[::24], "frequency D"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.predict(data)


def test_intervals_cover_unseen_data():
    data = hourly(6000)
    coverage = quick().fit(data[:3000]).backtest(data)
    np.testing.assert_allclose(coverage[["coverage-80", "coverage-95"]], [[80, 95]] * 2, atol=4)


def test_series_of_unequal_length_each_continue_from_their_own_end(tmp_path):
    data = hourly().rename(columns={"time": "ds", "a": "y"})[["ds", "y"]]
    long = pd.concat([data[:n].assign(unique_id=n, y=data["y"][:n] * n) for n in (600, 333, 5)])
    quick().fit(long).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model", verbose=False)
    first = forecaster.predict().groupby("unique_id").first()
    assert first["ds"].to_dict() == {n: hourly(601)["time"][n] for n in (600, 333, 5)}
    np.testing.assert_allclose(
        first["forecast"] / first.index, 1000 + 50 * shape(first.index), rtol=0.03
    )
    assert forecaster.predict(data.assign(unique_id="new"))["unique_id"].unique().tolist() == [
        "new"
    ]


def test_a_leading_covariate_helps_its_target():
    lead = np.random.default_rng(0).normal(size=3001)
    forecaster = Forecaster(1, "cyclekan", 8, verbose=False).fit(
        pd.DataFrame({"lead": lead[1:], "y": lead[:-1]}), targets="y"
    )
    assert forecaster.predict()["unique_id"].tolist() == ["y"]
    assert forecaster.backtest()["mae"][0] < 0.4  # 0.8 without it


def test_forty_monthly_points():
    months, values = (
        pd.date_range("2020-01-31", periods=52, freq="ME"),
        100 + 10 * np.sin(np.arange(52) * np.pi / 6),
    )
    noisy = values[:40] + np.random.default_rng(0).normal(size=40)
    table = Forecaster(12, verbose=False).fit(pd.Series(noisy, months[:40])).predict()
    assert table["ds"].tolist() == months[40:].tolist()
    np.testing.assert_allclose(table["forecast"], values[40:], atol=4)


def test_an_exact_pattern_is_repeated_and_the_mix_is_named(capsys):
    pattern = [3.0, 9, 1, 1, 7, 2, 5]
    days = pd.Series(pattern * 20, pd.date_range("2024-01-01", periods=140))
    table = Forecaster(7, settings=QUICK).fit(days).predict()
    assert "100% seasonal naive" in capsys.readouterr().err
    np.testing.assert_allclose(table["forecast"], pattern, rtol=1e-6)


@pytest.mark.parametrize("model", ["auto", "rmok"])
@pytest.mark.parametrize("value", [0.0, 7.5, 1e300])
def test_constant_series(model, value):
    assert (quick(3, model).fit(np.full(60, value)).predict().iloc[:, 2:] == value).all(axis=None)
