"""Time across the columns, and a series in each row (World Bank, Eurostat, Johns Hopkins)."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from kanops.forecast.reading.dates import DATE_LIKE
from kanops.forecast.reading.header import MOST_TITLE_ROWS, name_columns
from kanops.forecast.reading.months_and_years import YEAR, month_numbers
from kanops.forecast.reading.numbers import NUMBER_LIKE
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.sampling import mostly

_YEAR = re.compile(rf"({YEAR})(?:\.0| \[YR\d{{4}}\])?")
_FLAG = re.compile(r"(?<=[\d:]) [a-z]{1,3}$", re.MULTILINE)

# A header has at least so many times. They are half of its names, but for so many more labels.
_LEAST_TIMES = 3
_SPARE_LABELS = 2
_LONGEST_YEAR_STEP = 10  # A census is this far from the next.
# If this share of the cells in so many rows below are times too, the header is a row of data.
_SAMPLED_ROWS = 20
_DATED_BODY_SHARE = 0.9


def _drop_flag(cell: object) -> object:
    return _FLAG.sub("", cell) if isinstance(cell, str) else cell


def _parse_time(cell: object) -> str | None:
    if year := _YEAR.fullmatch(str(cell)):
        return year[1]
    if packed := re.fullmatch(rf"({YEAR})(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?", str(cell)):
        return "-".join(filter(None, packed.groups()))
    found = DATE_LIKE.fullmatch(str(cell))
    return str(cell) if found and found["date"] and not re.fullmatch(r"[\d ]+", str(cell)) else None


def _are_years_in_order(times: list[str]) -> bool:
    if not all(time.isdigit() for time in times):
        return False
    steps = np.diff([int(time) for time in times])
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    return bool(is_monotonic and (np.abs(steps) <= _LONGEST_YEAR_STEP).all())


def _find_times(header: Iterable[object], below: pd.DataFrame) -> dict[int, str]:
    """Returns times by column, if the header is mostly times and no column holds times too."""
    cells = list(header)
    times = {n: time for n, cell in enumerate(cells) if (time := _parse_time(cell))}
    name_count = sum(cell != "" for cell in cells)
    if len(times) < max(_LEAST_TIMES, name_count / 2 - _SPARE_LABELS):
        return {}
    labels = list(times.values())
    has_repeats = len(set(labels)) < len(labels)
    if has_repeats or (any(map(str.isdigit, labels)) and not _are_years_in_order(labels)):
        return {}
    sample = below.iloc[:_SAMPLED_ROWS]
    is_time = sample.map(_parse_time).notna()
    if is_time.mean().iloc[list(times)].mean() > _DATED_BODY_SHARE:
        return {}
    has_dated_rows = mostly(is_time.iloc[:, 0]) or mostly(month_numbers(sample.iloc[:, 0]).notna())
    return {} if 0 not in times and has_dated_rows else times


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    if options.header_row is not None or cells.shape[1] < _LEAST_TIMES:
        return None
    for n in range(min(MOST_TITLE_ROWS, len(cells) - 1)):
        if times := _find_times(cells.iloc[n], cells.iloc[n + 1 :]):
            body = cells.iloc[n + 1 :, list(times)]
            if flagged := len(_FLAG.findall("\n".join(map(str, body.to_numpy().ravel())))):
                notes.append(f"dropped the letters that flag {flagged} values")
                cells = cells.copy()
                cells.iloc[n + 1 :, list(times)] = body.map(_drop_flag)
            return cells, cells.index[n]
    return None


def _choose_label_columns(labels: pd.DataFrame) -> list[str]:
    """Returns the fewest that tell the rows apart. Measures such as a latitude come last."""
    candidates = sorted(map(str, labels), key=lambda n: labels[n].str.fullmatch(NUMBER_LIKE).any())
    if len(labels) == 1:
        return candidates[:1]
    chosen: list[str] = []
    distinct = 1
    for name in candidates:
        with_it = len(labels[[*chosen, name]].drop_duplicates())
        if with_it > distinct:
            chosen.append(name)
            distinct = with_it
    return chosen


def _row_names(labels: pd.DataFrame, options: ReadOptions) -> list[str]:
    labels = labels.fillna("").astype(str)
    if absent := [name for name in options.id_columns() if name not in labels]:
        raise ValueError(f"there is no id column {absent[0]!r}; the columns are {list(labels)}")
    chosen = options.id_columns() or _choose_label_columns(labels)
    names = ["/".join(filter(None, row)) for row in labels[chosen].to_numpy()]
    return [name or f"line {line}" for name, line in zip(names, labels.index, strict=True)]


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    times = {} if options.time_column else _find_times(table.columns, table)
    if not times:
        return None
    names = _row_names(table.drop(columns=table.columns[list(times)]), options)
    turned = table.iloc[:, list(times)].T.set_axis([n + 1 for n in times])
    turned.insert(0, "ds", list(times.values()))
    notes.append(
        "time runs across the columns, so each row is a series, and a line's number below is that "
        "of a column (--layout plain overrides that)"
    )
    return name_columns(turned, ["ds", *names])
