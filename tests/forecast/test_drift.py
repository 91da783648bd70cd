import numpy as np
import pytest
import scipy.signal
import sympy
from support.drifting_series import autoregression

from kanops.forecast import detect_drift, short_drift


@pytest.mark.parametrize("seed", range(3))
def test_changes_concepts_and_formulas(seed):
    found = detect_drift(autoregression([0.7, -0.6, 0.7], seed=seed))
    np.testing.assert_allclose(found.changes, [800, 1600], atol=found.window / 4)
    assert found.concepts == [0, 1, 0]
    for formulas, slope in zip(found.formulas, (0.7, -0.6), strict=True):
        rule = sympy.sympify(formulas["0"])
        assert rule.diff("x1").is_number and len(rule.free_symbols) == 1, rule
        assert float(rule.subs("x1", 1) - rule.subs("x1", -1)) / 2 == pytest.approx(slope, abs=0.1)


def test_stationary_series_raise_few_alarms():
    assert (
        sum(bool(detect_drift(autoregression([0.8], 2000, seed)).changes) for seed in range(20))
        <= 2
    )
    assert detect_drift(np.ones(300)).concepts == [0]


def test_the_nile():
    from statsmodels.datasets import nile

    found = detect_drift(nile.load_pandas().data[["volume"]])
    assert [1871 + row for row in found.changes] == [1899] and found.concepts == [0, 1]


def test_a_short_series_whose_level_returns():
    values = np.random.default_rng(0).normal(size=150) + 6 * (abs(np.arange(150) - 75) < 25)
    values[[10, 90]] = np.nan
    found = detect_drift(values, lags=1, false_alarms=0.05)
    assert found.changes == [51, 100] and found.concepts == [0, 1, 0]
    with pytest.raises(ValueError, match="has 19 rows, and needs 20"):
        detect_drift(values[:19])


@pytest.mark.parametrize("persistence", [0, 0.9])
def test_short_series_raise_few_false_alarms(persistence):
    noise = np.random.default_rng(0).normal(size=(100, 110, 1))
    series = scipy.signal.lfilter([1], [1, -persistence], noise, axis=1)[:, 50:]
    assert sum(bool(short_drift.find_changes(s, 2, false_alarms=0.05)) for s in series) <= 10
