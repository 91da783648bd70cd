import numpy as np
import pytest
import sympy
from support.drifting_series import autoregression

from kanops.forecast import detect_drift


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
