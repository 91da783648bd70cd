"""A year and a month in columns with other names or none, and a decimal year (Destatis, SILSO)."""

import numpy as np
import pandas as pd

from kanops.forecast.reading.months_and_years import holds_years, month_numbers
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.time_column import as_numbers, holds_dates, unit_columns

_PERIODS_PER_YEAR = {"quarter": 4, "month": 12}
_SEARCHED_COLUMNS = 4  # The year comes first, or after a few labels.
_NEARLY_ALL = 0.9  # A calendar may have a few gaps.
_LEAST_STEPS = 4  # Fewer could count on by chance.
_SHORTEST_MONTH = 28
_HALF_A_QUARTER = 0.13  # In years, a decimal year is this near the middle of its period.


def _counts_on(counts: pd.Series) -> bool:
    steps = np.diff(np.unique(counts.dropna()))
    if len(steps) < _LEAST_STEPS:
        return False
    return counts.notna().mean() > _NEARLY_ALL and np.mean(steps == 1) > _NEARLY_ALL


def _find_period(year: pd.Series, values: pd.Series) -> str | None:
    """Says whether the values are the years' quarters or months."""
    for unit, count in _PERIODS_PER_YEAR.items():
        is_in_range = values.dropna().isin(range(1, count + 1)).all()
        could_be_first_months = unit == "quarter" and year.nunique() == 1
        if is_in_range and _counts_on(count * year + values) and not could_be_first_months:
            return unit
    return None


def _holds_days(column: pd.Series) -> bool:
    day = as_numbers(column)
    is_in_range = day.isin(range(1, 32)).all() and day.max() >= _SHORTEST_MONTH
    return is_in_range and _counts_on(day) and day.diff().isin([0, 1]).mean() > _NEARLY_ALL


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    names = list(map(str, table))
    candidates = names[:-2][:_SEARCHED_COLUMNS]  # A period and a value must follow.
    place = next((n for n, name in enumerate(candidates) if holds_years(table[name])), None)
    if options.time_column or place is None or any(holds_dates(table[name]) for name in names):
        return None
    year_name, period_name, *others = names[place:]
    year = as_numbers(table[year_name])
    period = as_numbers(table[period_name]).fillna(month_numbers(table[period_name]))
    unit = _find_period(year, period)
    named = unit_columns(table)
    if unit is None or named.get(unit, period_name) != period_name:
        return None

    renamed = {year_name: "year", period_name: unit}
    if "day" not in named and _holds_days(table[others[0]]):
        renamed[others[0]] = "day"
    renamed = {old: new for old, new in renamed.items() if named.get(new) != old}
    if renamed:
        notes.append("took " + ", ".join(f"{old!r} as the {new}" for old, new in renamed.items()))

    middle = year + (period - 0.5) / _PERIODS_PER_YEAR[unit]
    copies = []
    for name in others:
        if ((as_numbers(table[name]) - middle).abs() < _HALF_A_QUARTER).mean() > _NEARLY_ALL:
            copies.append(name)
    if copies:
        notes.append(f"left out {copies[0]!r}, which is the time as a decimal year")
    return table.assign(**{period_name: period}).drop(columns=copies).rename(columns=renamed)
