import math

import numpy as np
import pandas as pd
import pytest
from support.daily_series import daily, fit, reloaded, weekly

from kanops.forecast import read_series


def test_bounds(tmp_path):
    counts = daily(np.random.default_rng(0).poisson(np.linspace(200, 1, 200)))

    def extremes(**options):
        table = reloaded(fit(counts, 28, **options), tmp_path).predict().iloc[:, 2:]
        return table.min(axis=None), table.max(axis=None)

    assert extremes()[0] == 0 and extremes(bounds=(-math.inf, None))[0] < -5
    assert extremes(bounds=(2, 9)) == (2, 9)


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
