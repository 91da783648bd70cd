"""A year and a month in columns with other names or none, and a decimal year (Destatis, SILSO)."""

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import holds_years, month_numbers
from kanops.forecast.reading.timecolumn import as_numbers, holds_dates, unit_columns


def _runs_on(counts: pd.Series) -> bool:
    steps = np.diff(np.unique(counts.dropna()))
    return len(steps) > 3 and counts.notna().mean() > 0.9 and np.mean(steps == 1) > 0.9


def _part(year: pd.Series, column: pd.Series) -> tuple[str, pd.Series] | None:
    values = as_numbers(column).fillna(month_numbers(column))
    for unit, count in (("quarter", 4), ("month", 12)):
        whole = values.dropna().isin(range(1, count + 1)).all()
        if whole and _runs_on(count * year + values) and (count == 12 or year.nunique() > 1):
            return unit, values
    return None


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    names = list(map(str, table))
    place = next((n for n, name in enumerate(names[:-2][:4]) if holds_years(table[name])), None)
    if options.time_column or place is None or any(holds_dates(table[name]) for name in names):
        return None
    year, units = as_numbers(table[names[place]]), unit_columns(table)
    part = _part(year, table[names[place + 1]])
    if part is None or units.get(part[0], names[place + 1]) != names[place + 1]:
        return None
    renamed = {names[place]: "year", names[place + 1]: part[0]}
    day = as_numbers(table[names[place + 2]])
    if (
        "day" not in units
        and day.isin(range(1, 32)).all()
        and _runs_on(day)
        and day.diff().isin([0, 1]).mean() > 0.9
        and day.max() >= 28
    ):
        renamed[names[place + 2]] = "day"
    renamed = {old: new for old, new in renamed.items() if units.get(new) != old}
    if renamed:
        notes.append("took " + ", ".join(f"{old!r} as the {new}" for old, new in renamed.items()))
    table, others = table.assign(**{names[place + 1]: part[1]}), names[place + 2 :]
    within = (part[1] - 0.5) / (4 if part[0] == "quarter" else 12)
    copies = [
        n for n in others if ((as_numbers(table[n]) - year - within).abs() < 0.13).mean() > 0.9
    ]
    if copies:
        notes.append(f"left out {copies[0]!r}, which is the time as a decimal year")
    return table.drop(columns=copies).rename(columns=renamed)
