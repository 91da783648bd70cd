import numpy as np
import pytest
import torch

from kanops.forecast.papers import m4, protocol
from kanops.models.baselines import LastValue


def test_m4_metrics_by_hand():
    history, actual = [np.array([1.0, 2, 4])], np.array([[5.0, 8]])
    scores = m4.scores(history, actual, np.array([[5.0, 2]]), 1)
    assert scores == pytest.approx(
        {"smape": 60, "mase": 2, "owa": (60 / (100 / 9 + 100 / 3) + 2 / (2.5 / 1.5)) / 2}
    )
    pattern = np.array([1.0, 2, 5, 2])
    np.testing.assert_allclose(m4.naive2(np.tile(pattern, 9)[:-1], 3, 4), [2, 1, 2])


def test_m4_windows_never_train_on_held_out_values():
    history = [np.arange(1.0, n) for n in (14, 30, 200)]
    benchmark = protocol.competition(history, np.array([[3 * s[-1]] * 6 for s in history]), 12, 1)
    assert benchmark.scores(LastValue(12, 6, 1))["smape"] == pytest.approx(100)
    spoiled = protocol.competition(
        [np.concatenate([s[:-6], -s[-6:]]) for s in history], benchmark.actual, 12, 1
    )
    a, b = benchmark.task.train[:], spoiled.task.train[:]
    assert torch.equal(a.x, b.x) and torch.equal(a.y[a.scored], b.y[b.scored])
