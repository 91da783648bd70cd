import numpy as np
import pandas as pd
import pytest

from kanops.forecast import read_series

DAYS = pd.date_range("2023-01-01", "2023-12-31")


@pytest.mark.parametrize("order", [DAYS, DAYS[::-1], np.random.default_rng(0).permutation(DAYS)])
@pytest.mark.parametrize(("rule", "expected"), [("first", [1, 32]), ("last", [31, 59])])
def test_first_and_last_go_by_time(order, rule, expected):
    days = pd.DatetimeIndex(order)
    series = read_series(pd.Series(days.day_of_year, days), frequency="MS", duplicates=rule)
    assert series.values["y"][:2].tolist() == expected


@pytest.mark.parametrize("direction", [1, -1])
def test_rows_of_one_date_follow_the_files_direction(direction):
    balances = pd.Series(np.arange(20.0), DAYS[:10].repeat(2))[::direction]
    assert read_series(balances, duplicates="last").values["y"][:2].tolist() == [1, 3]
