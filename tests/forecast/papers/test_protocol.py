"""The papers' splits."""

import numpy as np
import pytest
from support.benchmark_data import VALUES

from kanops.forecast.papers import protocol
from kanops.models.baselines import LastValue


def test_the_splits_of_the_papers():
    assert protocol.split_rows("Weather", 52_696) == (36_887, 42_157, 52_696)
    benchmark = protocol.long_term(VALUES, protocol.split_rows("ETTh1", len(VALUES)), 96, 96)
    train, validation, test = benchmark.task.train, benchmark.task.validation, benchmark.test
    assert (len(train), len(validation), len(test)) == (8449, 2785, 2785)
    assert train.values is test.values
    scaled = (VALUES - VALUES[:8640].mean(0)) / VALUES[:8640].std(0)
    np.testing.assert_allclose(test[:1].x[0], scaled[11_424:11_520], rtol=1e-6)
    np.testing.assert_allclose(train[-1:].y[0], scaled[8544:8640], rtol=1e-6)
    errors = np.stack([scaled[t : t + 96] - scaled[t - 1] for t in range(11_520, 14_305)])
    assert benchmark.scores(LastValue(96, 96, 2)) == pytest.approx(
        {"mse": np.mean(errors**2), "mae": np.mean(np.abs(errors))}, rel=1e-5
    )
