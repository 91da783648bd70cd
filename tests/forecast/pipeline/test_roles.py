import numpy as np
import pandas as pd
import pytest
from support.daily_series import fit, noise, promoted, reloaded

from kanops.forecast.pipeline.prediction import Predictor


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
