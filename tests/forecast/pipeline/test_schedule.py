import numpy as np
import pandas as pd
import pytest
from support.daily_series import fit, noise, reloaded, weekly


@pytest.mark.parametrize(("step", "hours", "days"), [("h", range(9, 17), 5), ("D", [0], 6)])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_opening_times_continue(step, hours, days, zone, tmp_path):
    times = pd.date_range("2023-01-02", "2023-04-02", freq=step, tz=zone)
    times = times[times.hour.isin(hours) & (times.day_of_week < days)]
    values = pd.Series(
        50 + 3.0 * times.hour + 4 * times.day_of_week + 0.3 * noise(len(times)), times
    )
    count = len(hours) * days + 2
    table = reloaded(fit(values[:-count], count), tmp_path).predict()
    assert table["ds"].tolist() == times[-count:].tolist()
    assert np.abs(table["forecast"] - values[-count:].to_numpy()).mean() < 3


@pytest.mark.parametrize("last", ["2023-03-25 23:00", "2023-10-28 23:00"])
def test_daily_cycles_keep_their_local_hour(last):
    times = pd.date_range(end=last, periods=900, freq="h", tz="Europe/London")
    table = fit(pd.Series(100.0 * (times.hour == 8) + 10 + noise(900), times), 48).predict()
    assert (table["ds"].diff()[1:] == pd.Timedelta("1h")).all()
    assert table["ds"][table["forecast"] > 60].dt.hour.tolist() == [8, 8]


def test_the_suns_cycle_ignores_the_clock():
    times = pd.date_range(end="2023-10-28 23:00", periods=6000, freq="h", tz="Europe/London")
    noon = pd.Series(100.0 * (times.tz_convert("UTC").hour == 12) + 10 + noise(6000), times)
    table = fit(noon, 24, model="seasonal-naive").predict()
    assert table["ds"][table["forecast"].idxmax()].tz_convert("UTC").hour == 12


@pytest.mark.parametrize("frequency", ["BME", "BMS", "BQE"])
def test_business_months_stay_on_weekdays(frequency):
    times = pd.date_range("2005-01-01", periods=72, freq=frequency)
    table = fit(pd.Series(weekly(60), times[:60]), 12, model="seasonal-naive").predict()
    assert table["ds"].tolist() == times[60:].tolist()
