import numpy as np
import pytest
from support.daily_series import noise

from kanops.forecast.pipeline.weights import (
    ErrorHistory,
    find_random_walk_probability,
    fit_stacking_weights,
)

EQUAL = np.array([0.5, 0.5])


def test_opposite_errors_cancel():
    errors = noise((2000, 1, 1)) * [1, -3]
    np.testing.assert_allclose(fit_stacking_weights(errors, EQUAL, 2000), [0.75, 0.25], atol=0.01)


def test_few_errors_move_the_weights_little():
    errors = noise((2000, 4, 1)) * [1, 1.5]
    assert fit_stacking_weights(errors, EQUAL, 2000)[0] == pytest.approx(1)
    assert 0.5 < fit_stacking_weights(errors[:8], EQUAL, 8)[0] < 0.55


def test_a_member_with_no_error_takes_everything():
    assert fit_stacking_weights(noise((9, 2, 1)) * [1, 0], EQUAL, 9).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("steps", "ratios", "probability"),
    [(600, [1, 1], 1), (60, [1, 1], 0.5), (6, [1, 1], 0), (600, [0.9, 1], 0), (600, [1, 0.9], 0)],
)
def test_a_random_walk_is_a_long_series_that_nothing_predicts(steps, ratios, probability):
    errors = np.ones((steps, 2, 2))
    errors[:, :, 0] = ratios
    assert find_random_walk_probability(errors, np.array([1, 2])) == pytest.approx(
        probability, abs=0.01
    )


def test_sporadic_demand_is_no_random_walk():
    # The mean's errors are scaled to the same absolute size as the last value's.
    demands = np.resize([1.0, 0, 0, 0, 0, 0, 0, 0], 601)
    errors = np.stack([demands.mean() - demands[1:], -np.diff(demands)], -1)
    errors[:, 0] *= np.abs(errors[:, 1]).mean() / np.abs(errors[:, 0]).mean()
    assert find_random_walk_probability(errors[:, None], np.array([1])) < 0.01


def test_errors_that_are_still_to_come_do_not_count():
    errors = noise((100, 10, 3))
    spoiled = errors.copy()
    spoiled[np.add.outer(np.arange(100), np.arange(10)) >= 100, 0] = 50
    found = []
    for own in (errors, spoiled):
        history = ErrorHistory(np.array([0.5, 0.5, 0]), 10)
        history.add(np.arange(100), own)
        found.append(history.fit_weights(100).tolist())
    assert found[0] == found[1]
