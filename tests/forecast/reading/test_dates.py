import numpy as np
import pandas as pd
import pytest

from kanops.forecast import read_series


def first_time(cell):
    cells = [f"2023-06-0{day} {cell}" for day in (1, 2, 3)]
    return read_series(pd.DataFrame({"time": cells, "y": [3, 1, 2]})).frame()["ds"][0]


@pytest.mark.parametrize("zone", ["AEST", "AKDT", "AST", "AMT", "PST", "PKT", "PHT", "MESZ", "MSK"])
@pytest.mark.parametrize(("clock", "hour"), [("15:00", 15), ("03:00", 3), ("3:00 p.m.", 15)])
def test_a_zones_first_letter_is_no_half_of_the_day(zone, clock, hour):
    assert first_time(f"{clock} {zone}").hour == hour


def test_a_zones_last_letters_are_no_other_zone():
    assert first_time("15:00 MEST") == pd.Timestamp("2023-06-01 15:00")
    assert first_time("15:00 AEST") == pd.Timestamp("2023-06-01 05:00Z")


def test_an_afternoon_hour_is_not_in_the_morning():
    with pytest.raises(ValueError, match="15:00 AM"):
        first_time("15:00 AM")


@pytest.mark.parametrize("name", ["Date", "MESS_DATUM", "key"])
@pytest.mark.parametrize(
    ("frequency", "number"),
    [
        ("D", lambda t: int(f"{t:%Y%m%d}")),
        ("h", lambda t: int(f"{t:%Y%m%d%H}")),
        ("MS", lambda t: int(f"{t:%Y%m}")),
        ("MS", lambda t: t.year + t.month / 100),
        ("QS", lambda t: t.year + t.quarter / 10),
        ("W-MON", lambda t: int(f"{t:%G%V}")),
    ],
)
def test_dates_in_numbers_are_the_time_whatever_their_name(read_lines, name, frequency, number):
    times = pd.date_range("1990-11-01", periods=70, freq=frequency)
    rows = [f"{80 + n % 11},{number(t):.12g}" for n, t in enumerate(times)]
    frame = read_lines([f"y,{name}", *rows]).frame()
    assert frame["ds"].tolist() == list(times) and set(frame["unique_id"]) == {"y"}


def test_packed_dates_beside_other_times_are_no_series():
    days = pd.date_range("2021-11-01", periods=90)
    frame = pd.DataFrame({"key": days.strftime("%Y%m%d").astype(int), "y": np.sin(range(90))})
    for other in ({"date": days}, {"year": days.year}):
        series = read_series(frame.assign(**other))
        assert list(series.values) == ["y"] and series.timeline.frequency == "D"


def test_measurements_near_twenty_million_are_no_dates():
    values = np.random.default_rng(0).integers(20_100_000, 20_240_000, (50, 2))
    assert len(read_series(values).values) == 2
