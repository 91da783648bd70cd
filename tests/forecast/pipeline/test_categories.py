import numpy as np
import pandas as pd
import pytest
from support.daily_series import daily, fit, noise, reloaded


def campaigns(words, lifts, seed=0):
    """Returns a frame whose last seven rows are the future, and their true values."""
    chosen = np.random.default_rng(seed).integers(0, len(words), 207)
    truth = 100 + np.array(lifts)[chosen]
    values = np.where(np.arange(207) < 200, truth + noise(207), np.nan)
    return daily(values, promo=np.array(words, object)[chosen]), truth[-7:]


@pytest.mark.parametrize(
    ("words", "lifts"),
    [
        (["no", "yes", "Yes "], [0, 50, 50]),
        (["none", "radio", "flyer", "web"], [0, 50, -20, 10]),
        ([None, None, "sale"], [0, 0, 50]),
    ],
)
def test_words_known_ahead_are_used(words, lifts, tmp_path):
    frame, truth = campaigns(words, lifts)
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    forecaster = reloaded(fit(path, targets="y"), tmp_path)
    for table in (forecaster.predict(), forecaster.predict(frame)):
        np.testing.assert_allclose(table["forecast"], truth, atol=2)


def test_each_id_of_a_long_table_has_its_own_words():
    (first, low), (second, high) = (campaigns(["no", "yes"], [0, n], n) for n in (10, 50))
    frame = pd.concat([first.assign(unique_id=1), second.assign(unique_id=2)])
    table = fit(frame, targets="y").predict()
    assert table["unique_id"].tolist() == [1] * 7 + [2] * 7
    np.testing.assert_allclose(table["forecast"], [*low, *high], atol=2)


def test_newer_data_may_lack_a_word_and_a_new_one_is_named():
    frame, _ = campaigns(["no", "yes"], [0, 50])
    forecaster = fit(frame, targets="y", verbose=False)
    quiet = frame.assign(promo="no", y=frame["y"] * 0 + 100 + noise(207))
    np.testing.assert_allclose(forecaster.predict(quiet)["forecast"], 100, atol=2)
    frame.loc[203, "promo"] = "yse"
    with pytest.warns(UserWarning, match="'promo' holds 'yse'"):
        forecaster.predict(frame)
    with pytest.raises(ValueError, match="needs the series"):
        forecaster.predict(frame.drop(columns="promo"))


def test_words_that_end_with_the_target_are_left_out():
    frame, _ = campaigns(["no", "yes"], [0, 50])
    assert not fit(frame[:200], targets="y")._state.preparation.levels


def test_a_remark_in_each_row_is_no_category():
    frame = campaigns(["no"], [0])[0][-28:].assign(promo=[f"remark {n}" for n in range(28)])
    assert not fit(frame, targets="y")._state.preparation.levels
