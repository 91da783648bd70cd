import numpy as np
import pandas as pd
import pytest

from kanops.forecast import read_series


def summed(frame, frequency):
    return read_series(frame, frequency=frequency, duplicates="sum")


def ones(first, last, step="D", zone=None):
    return pd.Series(1.0, pd.date_range(first, last, freq=step, tz=zone))


@pytest.mark.parametrize(
    ("rows", "frequency", "first", "last"),
    [
        (ones("2023-01-01", "2024-01-20"), "MS", "2023-01-01", "2023-12-01"),
        (ones("2023-01-09", "2024-01-30"), "ME", "2023-02-28", "2023-12-31"),
        (ones("2023-01-01", "2024-01-31"), "MS", "2023-01-01", "2024-01-01"),
        (ones("2023-01-02", "2023-09-29", "B"), "MS", "2023-01-01", "2023-09-01"),
        (ones("2023-01-02", "2023-03-03", "B"), "W", "2023-01-02", "2023-02-27"),
        (ones("2023-01-04", "2023-03-02", "B"), "W", "2023-01-09", "2023-02-20"),
        (ones("2021-01-01", "2023-08-31"), "QS", "2021-01-01", "2023-04-01"),
        (ones("2023-03-20", "2023-03-29 20:00", "h", "CET"), "D", "2023-03-20", "2023-03-28"),
    ],
)
def test_only_whole_periods_are_summed(rows, frequency, first, last):
    times = summed(rows, frequency).frame()["ds"].dt.strftime("%Y-%m-%d")
    assert (times.iloc[0], times.iloc[-1]) == (first, last)


def test_the_note_names_the_period():
    notes = summed(ones("2023-01-01", "2024-01-20"), "MS").notes
    assert any("only in part (2024-01-01)" in note for note in notes)


def test_a_mean_needs_no_whole_period():
    series = read_series(ones("2023-01-01", "2024-01-20"), frequency="MS", duplicates="mean")
    assert len(series.values["y"]) == 13


def test_each_meter_and_each_column_has_its_own_end():
    whole = ones("2023-01-01", "2023-12-31")
    meters = pd.concat({"a": whole, "b": whole[:-40]}, names=["unique_id", "ds"]).reset_index()
    series = summed(meters, "MS")
    assert [len(series.values[name]) for name in "ab"] == [12, 10]
    series = summed(pd.DataFrame({"plan": whole, "y": whole[:-40]}), "MS")
    assert np.isnan(series.values["y"]).tolist() == [False] * 10 + [True] * 2


def test_orders_that_stop_in_the_middle_of_a_month():
    minutes = np.random.default_rng(0).integers(0, 60 * 24 * 380, 3000)
    orders = pd.Series(1.0, pd.Timestamp("2023-01-01") + pd.to_timedelta(minutes, "min"))
    assert len(summed(orders, "MS").values["y"]) == 12


def test_an_outage_inside_a_sum_is_noted():
    rows = ones("2023-01-01", "2023-12-31")
    notes = summed(rows.drop(rows.index[95:110]), "MS").notes
    assert any(note.startswith("1 sums lack") for note in notes)
