import json

import numpy as np
import pytest
import sympy

from kanops import cli
from kanops.forecast import detect_drift


def autoregression(slopes, rows=800, seed=0):
    """Every segment has mean 0 and variance 1."""
    values = [0.0]
    for slope, noise in zip(
        np.repeat(slopes, rows),
        np.random.default_rng(seed).normal(size=rows * len(slopes)),
        strict=True,
    ):
        values.append(slope * values[-1] + noise * np.sqrt(1 - slope**2))
    return np.array(values[1:])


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


def test_the_command_on_several_columns_with_gaps(tmp_path, capsys):
    values = np.stack([autoregression([0.7, -0.6]), autoregression([0.5, 0.5], seed=1)], 1)
    values[100:300, 0] = np.nan
    np.savetxt(tmp_path / "data.csv", values, delimiter=",", header="a,b", comments="")
    assert cli.main(["drift", str(tmp_path / "data.csv"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["concepts"] == [0, 1] and abs(found["changes"][0] - 800) < 20
    assert cli.main(["drift", str(tmp_path / "data.csv"), "--window", "900"]) == 2
    assert "needs 1800" in capsys.readouterr().err
