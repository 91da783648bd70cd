"""A column of dates beside columns of numbers is read as that, whatever the numbers look like."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from kanops.forecast import read_series

SEPARATORS = ",;\t|"
DATE_STYLES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d", "%b %d, %Y"]
# Each has a thousands separator and a decimal mark.
NUMBER_STYLES = [
    ("", "."),
    ("", ","),
    (",", "."),
    (".", ","),
    (" ", ","),
    ("'", "."),
    ("\xa0", ","),
]
DAYS = pd.date_range("2023-01-13", periods=40)


def write_table(dates, values, separator, style, decimals, date_place=0):
    marks = str.maketrans({",": style[0], ".": style[1]})
    rows = [["north", "centre", "west"]]
    rows += [[f"{value:,.{decimals}f}".translate(marks) for value in row] for row in values]
    for row, date in zip(rows, ["date", *dates], strict=True):
        row.insert(date_place, date)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue().splitlines()


def assert_read_back(series, values):
    assert list(series.values) == ["north", "centre", "west"]
    assert series.frame()["ds"][: len(DAYS)].tolist() == list(DAYS)
    np.testing.assert_allclose(np.column_stack(list(series.values.values())), values, rtol=1e-12)


@pytest.mark.parametrize("power", range(-6, 13))
def test_every_style_at_every_magnitude(read_lines, power):
    random = np.random.default_rng(power + 6)
    for style in NUMBER_STYLES:
        decimals = random.choice([0, 1, 2]) if power > 1 else 5 - power
        # The values lie on both sides of the power of ten, so their numbers of groups differ.
        values = (random.uniform(0.7, 2.4, (len(DAYS), 3)) * 10.0**power).round(decimals)
        values *= random.choice([1, 1, -1])
        dates = DAYS.strftime(str(random.choice(DATE_STYLES)))
        separator = str(random.choice(list(SEPARATORS)))
        lines = write_table(dates, values, separator, style, decimals, random.choice([0, 0, 1, 3]))
        # Where every number is like 1.234, no reader could tell which mark that is.
        is_ambiguous = decimals == 0 and style[0] in (".", ",") and 3 <= power <= 5
        options = {"decimal": style[1]} if is_ambiguous else {}
        assert_read_back(read_lines(lines, **options), values)


@pytest.mark.parametrize("date_place", [0, 3])
@pytest.mark.parametrize("first_row", [[2001, 2002, 2003], [200101, 200102, 200103]])
def test_values_that_look_like_a_header_of_times(read_lines, first_row, date_place):
    values = np.random.default_rng(0).integers(1500, 2600, (len(DAYS), 3))
    values[0] = first_row
    lines = write_table(DAYS.strftime("%Y-%m-%d"), values, ",", ("", "."), 0, date_place)
    assert_read_back(read_lines(lines), values)


def test_columns_named_like_years_beside_a_column_of_dates():
    frame = pd.DataFrame({"site": "a", "date": DAYS, 2019: 1.5, 2020: 2.5, 2021: np.arange(40.0)})
    assert list(read_series(frame).values) == ["2019", "2020", "2021"]
