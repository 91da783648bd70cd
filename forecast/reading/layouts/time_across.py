"""Time across the columns, and a series in each row (World Bank, Eurostat, Johns Hopkins)."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from kanops.forecast.reading.header import named
from kanops.forecast.reading.numbers import NUMBER_LIKE
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import DATE_LIKE, YEAR, month_numbers

_YEAR = re.compile(rf"({YEAR})(?:\.0| \[YR\d{{4}}\])?")
_FLAG = re.compile(r"(?<=[\d:]) [a-z]{1,3}$", re.MULTILINE)


def _unflagged(cell: object) -> object:
    return _FLAG.sub("", cell) if isinstance(cell, str) else cell


def _time(cell: object) -> str | None:
    if year := _YEAR.fullmatch(str(cell)):
        return year[1]
    if packed := re.fullmatch(rf"({YEAR})(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?", str(cell)):
        return "-".join(filter(None, packed.groups()))
    found = DATE_LIKE.fullmatch(str(cell))
    return str(cell) if found and found["date"] and not re.fullmatch(r"[\d ]+", str(cell)) else None


def _times(header: Iterable[object], below: pd.DataFrame) -> dict[int, str]:
    """By column, if the header is mostly times and no column beside them holds times too."""
    cells = list(header)
    times = {n: time for n, cell in enumerate(cells) if (time := _time(cell))}
    if len(set(times.values())) < max(3, len(times), sum(c != "" for c in cells) / 2 - 2):
        return {}
    if any(time.isdigit() for time in times.values()):
        if not all(time.isdigit() for time in times.values()):
            return {}
        steps = np.diff([int(time) for time in times.values()])
        if not (((steps > 0) & (steps <= 10)).all() or ((steps < 0) & (steps >= -10)).all()):
            return {}
    sample = below.iloc[:20].map(_time).notna().mean()
    labels = below.iloc[:20, 0]
    dated = 0 not in times and (sample.iloc[0] > 0.5 or month_numbers(labels).notna().mean() > 0.5)
    return {} if dated or sample.iloc[list(times)].mean() > 0.9 else times


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    for n in range(
        min(30, len(cells) - 1) if options.header_row is None and cells.shape[1] > 2 else 0
    ):
        if times := _times(cells.iloc[n], cells.iloc[n + 1 : n + 21]):
            body = cells.iloc[n + 1 :, list(times)]
            if flagged := len(_FLAG.findall("\n".join(map(str, body.to_numpy().ravel())))):
                notes.append(f"dropped the letters that flag {flagged} values")
                cells = cells.copy()
                cells.iloc[n + 1 :, list(times)] = body.map(_unflagged)
            return cells, cells.index[n]
    return None


def _row_names(labels: pd.DataFrame, options: ReadOptions) -> list[str]:
    """The fewest label columns that tell the rows apart. Measures such as a latitude come last."""
    labels = labels.fillna("").astype(str)
    if absent := [name for name in options.id_columns() if name not in labels]:
        raise ValueError(f"there is no id column {absent[0]!r}; the columns are {list(labels)}")
    chosen = options.id_columns()
    for name in (
        () if chosen else sorted(labels, key=lambda n: labels[n].str.fullmatch(NUMBER_LIKE).any())
    ):
        before = len(labels[chosen].drop_duplicates()) if chosen else 1
        if len(labels[[*chosen, name]].drop_duplicates()) > before or (
            len(labels) == 1 and not chosen
        ):
            chosen.append(name)
    names = ["/".join(filter(None, row)) for row in labels[chosen].to_numpy()]
    return [name or f"line {line}" for name, line in zip(names, labels.index, strict=True)]


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    times = {} if options.time_column else _times(table.columns, table)
    if not times:
        return None
    names = _row_names(table.drop(columns=table.columns[list(times)]), options)
    turned = table.iloc[:, list(times)].T.set_axis([n + 1 for n in times])
    turned.insert(0, "ds", list(times.values()))
    notes.append(
        "time runs across the columns, so each row is a series, and a line's number below is that "
        "of a column (--layout plain overrides that)"
    )
    return named(turned, ["ds", *names])
