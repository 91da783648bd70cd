import numpy as np
import pandas as pd
import pytest
import torch

import kanops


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


@pytest.fixture
def table():
    pytest.importorskip("sklearn")
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (400, 2))
    return random, x, np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1] + 0.05 * random.normal(size=400)


def score(x, y, sample_weight=None, **options):
    from kanops.estimators import KANRegressor

    model = KANRegressor(random_state=0, **options).fit(x[:300], y[:300], sample_weight)
    return model.score(x[300:], y[300:]), model


@pytest.mark.parametrize(
    "options",
    [{}, {"hidden": [[2, 2], 3]}, {"optimizer": "lbfgs", "steps": 6}, {"validation": 0}],
    ids=str,
)
def test_the_merged_network_learns_an_interaction(table, options):
    _, x, y = table
    assert score(x, y, **options)[0] > 0.97 > 0.9 > score(x, y, hidden=())[0]


def test_gaps_categories_and_text(table):
    random, x, y = table
    site = random.integers(3, size=len(x))
    frame = pd.DataFrame(np.where(random.random(x.shape) < 0.02, np.nan, x), columns=["a", "b"])
    frame["site"] = pd.Categorical.from_codes(site, ["hill", "lake", "town"])
    frame["note"] = np.where(site == 0, None, "calm")
    found, model = score(frame, y + np.array([1.0, -2.0, 0.5])[site])
    assert found > 0.95 and {"site=lake", "note is missing"} < set(model.encoded_names_)
    reordered = frame.assign(site=frame.site.cat.reorder_categories(["town", "lake", "hill"]))
    np.testing.assert_array_equal(model.predict(reordered), model.predict(frame))
    assert np.isfinite(model.predict(frame.assign(site="moon", a=np.nan))).all()


def test_weights_and_several_targets(table):
    _, x, y = table
    is_spoilt = np.arange(400) % 3 == 0
    is_spoilt[300:] = False
    targets = np.stack([y + 5 * is_spoilt, 1e-9 * np.cos(3 * x[:, 1])], 1)
    assert score(x, targets, np.where(is_spoilt, 1e-6, 0.7)[:300])[0] > 0.95


def test_class_weights_move_the_boundary(table):
    from kanops.estimators import KANClassifier

    random, x, _ = table
    is_rare = x[:, 0] + random.normal(size=400) > 1.6
    recalls = [
        KANClassifier(random_state=0, class_weight=given).fit(x, is_rare).predict(x)[is_rare].mean()
        for given in (None, "balanced", {False: 1, True: 10})
    ]
    assert recalls[0] < 0.2 and min(recalls[1:]) > 0.6


def test_on_a_line_it_is_the_linear_model(table):
    random, x, _ = table
    y = x @ [2, -1] + random.normal(size=400)
    line = x[300:] @ np.linalg.lstsq(x[:300], y[:300])[0]
    assert np.std(score(x, y)[1].predict(x[300:]) - line) < 0.1


def test_it_stays_readable(table):
    from sklearn.inspection import partial_dependence

    _, x, y = table
    _, model = score(x, y, sparsity=1e-4)
    assert isinstance(model.model_, kanops.KAN) and model.history_.best_step > 0
    np.testing.assert_allclose(model.model_(torch.tensor(x)).detach()[:, 0], model.predict(x))
    first, second = kanops.interpret.importance(model.model_, model.encode(x)).inputs
    assert first > 2 * second
    curve = partial_dependence(model, x, [0], grid_resolution=9)
    np.testing.assert_allclose(curve.average[0], np.sin(3 * curve.grid_values[0]), atol=0.15)


def test_a_classifier_of_several_targets(table):
    from kanops.estimators import KANClassifier

    _, x, _ = table
    model = KANClassifier(random_state=0, steps=3).fit(x, x > 0)
    assert model.score(x, x > 0) > 0.95 and len(model.predict_proba(x)) == 2
    assert model.fit(x, x[:, 0] > 0).predict(x).shape == (400,)
