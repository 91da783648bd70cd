import holidays
import numpy as np
import pandas as pd
import pytest
from support.daily_series import fit, noise, reloaded

from kanops.forecast.pipeline.calendar_effects import find_month_slots


def is_holiday(times, country):
    known = holidays.country_holidays(country, years=set(times.year))
    return np.array([day in known for day in times.date])


def forecast(times, values, horizon=14, **options):
    return fit(pd.Series(values, times), horizon, **options).predict().set_index("ds")["forecast"]


@pytest.mark.parametrize("level", [100, 0])
def test_two_holidays_on_one_date_count_once(level):
    days = pd.date_range("2003-01-01", "2008-04-24")  # Ascension Day fell on 1 May in 2008.
    values = level - 60 * is_holiday(days, "DE") + 2 * noise(len(days))
    assert forecast(days, values, country="DE")["2008-05-01"] == pytest.approx(level - 60, abs=6)


@pytest.mark.parametrize("day_off", [200, 0])
def test_a_holiday_is_like_a_weekend_whichever_day_it_falls_on(day_off, tmp_path):
    days = pd.date_range("2019-01-01", "2022-12-18")
    is_off = (days.day_of_week > 4) | is_holiday(days, "DE")
    values = np.where(is_off, day_off, 1000) * (1 + 0.02 * noise(len(days)))
    table = reloaded(fit(pd.Series(values, days), 14, country="DE"), tmp_path).predict()
    found = table.set_index("ds")["forecast"]["2022-12-25":"2022-12-27"]  # from a Sunday on
    np.testing.assert_allclose(found, [day_off, day_off, 1000], atol=40)


def test_a_holidays_hours_are_a_sundays():
    hours = pd.date_range("2023-03-01", "2023-05-28 23:00", freq="h")

    def traffic(times):
        peak = np.where((times.day_of_week > 4) | is_holiday(times, "DE"), 14, 8)
        return 20 + 100 * np.exp(-(((times.hour.to_numpy() - peak) / 2) ** 2))

    found = forecast(hours, traffic(hours) + 2 * noise(len(hours)), 24, country="DE")
    np.testing.assert_allclose(found, traffic(found.index), atol=10)  # This is Whit Monday.


def test_a_holidays_effect_grows_with_the_level():
    days = pd.date_range("2019-01-01", "2023-09-15")
    values = 100 * 1.6 ** (np.arange(len(days)) / 365) * (1 - 0.8 * is_holiday(days, "US"))
    found = forecast(days, values * (1 + 0.02 * noise(len(days))), 90, country="US")
    assert found["2023-11-23"] / found["2023-11-21"] == pytest.approx(0.2, abs=0.03)


def test_a_holiday_that_nobody_keeps_has_no_effect():
    days = pd.date_range("2018-01-01", "2023-10-01")
    known = holidays.country_holidays("US", years=range(2018, 2024))
    is_kept = np.array([known.get(day) not in (None, "Columbus Day") for day in days.date])
    values = np.where(is_kept | (days.day_of_week > 4), 30, 100) + 2 * noise(len(days))
    assert forecast(days, values, country="US")["2023-10-09"] == pytest.approx(100, abs=6)


@pytest.mark.parametrize(
    ("frequency", "peaks", "date"),
    [("D", "MS", "2024-03-01"), ("D", "ME", "2024-02-29"), ("B", "BME", "2024-02-29")],
)
def test_a_peak_on_one_day_of_each_month(frequency, peaks, date):
    days = pd.date_range("2022-09-01", "2024-02-22", freq=frequency)
    is_peak = days.isin(pd.date_range(days[0], days[-1], freq=peaks))
    found = forecast(days, 100 + 80 * is_peak + 4 * noise(len(days)))
    np.testing.assert_allclose(found, np.where(found.index == date, 180, 100), atol=8)


@pytest.mark.parametrize("memory", [0, 1])
def test_noise_has_no_days_of_the_month(memory):
    values = 500 + (noise(700).cumsum() if memory else noise(700))
    fitted = fit(pd.Series(values, pd.date_range("2022", periods=700)))
    assert fitted._state.preparation.effects["y"].calendar is None


def test_a_months_last_days_are_counted_from_its_end():
    days = pd.to_datetime(["2024-02-01", "2024-02-26", "2024-02-29", "2024-03-29"])
    numbers = days.to_numpy("datetime64[D]").astype(int)
    assert find_month_slots(numbers, weekdays_only=False).tolist() == [0, 25, 30, 28]
    assert find_month_slots(numbers, weekdays_only=True).tolist() == [0, 17, 30, 30]
