import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize("name", ["KANRegressor", "KANClassifier"])
def test_scikit_learns_checks(name):
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    from kanops import estimators

    checks.check_estimator(getattr(estimators, name)(steps=2), on_skip=None)


def test_a_classifier_on_a_data_frame():
    pytest.importorskip("sklearn")
    from kanops.estimators import KANClassifier

    frame = pd.DataFrame(np.random.default_rng(0).normal(300, 10, (400, 2)), columns=["a", "b"])
    labels = np.where(np.hypot(frame.a - 300, frame.b - 300) < 12, "near", "far")
    model = KANClassifier(random_state=0).fit(frame[:300], labels[:300])
    assert model.score(frame[300:], labels[300:]) > 0.9 and list(model.feature_names_in_) == [
        "a",
        "b",
    ]
