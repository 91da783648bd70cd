"""Several tables or frequencies, one under another (ONS, Fama-French)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kanops.forecast.reading.dates import DATE_LIKE
from kanops.forecast.reading.months_and_years import MONTH, YEAR
from kanops.forecast.reading.options import ReadOptions

_FREQUENCIES = {
    "yearly": YEAR,
    "quarterly": rf"{YEAR}[-/ ]?q[1-4]|q[1-4][-/ ]{YEAR}",
    "monthly": rf"{YEAR}(?:0[1-9]|1[0-2]|[-/m]\d\d?|[-/ ]{MONTH})|{MONTH}[-/ ]{YEAR}",
    "dated": rf"{YEAR}\d{{4}}|{DATE_LIKE.pattern}",
}

# A long file whose labels all have one length, between its titles and its footnotes, is one table.
# That is quicker to see than each label's frequency.
_LONG_FILE_ROWS = 2000
_TITLE_ROWS = 30
_FOOTNOTE_ROWS = 3
_MOST_TABLES = 50  # More are one table whose rows are mixed up.
_LEAST_METADATA_ROWS = 4  # The ONS puts at least so many rows above the data, from "Title" on.


class _Block(NamedTuple):
    frequency: str
    start: int
    stop: int

    def size(self) -> int:
        return self.stop - self.start


def _find_runs(cells: pd.DataFrame, labels: pd.Series) -> list[_Block]:
    """Returns the runs of adjacent rows that have values, and times of one frequency."""
    kinds = np.full(len(labels), "", object)
    for name, pattern in _FREQUENCIES.items():
        unknown = np.flatnonzero(kinds == "")
        kinds[unknown[labels.iloc[unknown].str.fullmatch(pattern)]] = name
    rows = np.flatnonzero((kinds != "") & cells.iloc[:, 1:].ne("").any(axis=1))
    if len(rows) < len(cells) / 2:
        return []
    breaks = np.flatnonzero((np.diff(rows) > 1) | (kinds[rows[1:]] != kinds[rows[:-1]])) + 1
    return [_Block(kinds[run[0]], int(run[0]), int(run[-1]) + 1) for run in np.split(rows, breaks)]


def _continues(cells: pd.DataFrame, labels: pd.Series, last: _Block, run: _Block) -> bool:
    """Under a title of their own, the same times are another table. Otherwise they go on."""
    if last.frequency != run.frequency:
        return False
    earlier = labels.iloc[last.start : last.stop]
    has_title = (cells.iloc[last.stop : run.start].ne("").sum(axis=1) == 1).any()
    return not (has_title and labels.iloc[run.start] in set(earlier) and earlier.is_unique)


def _find_tables(cells: pd.DataFrame, labels: pd.Series) -> list[_Block]:
    if cells.shape[1] < 2:
        return []
    if len(labels) > _LONG_FILE_ROWS:
        lengths = labels.iloc[_TITLE_ROWS:-_FOOTNOTE_ROWS].str.len()
        if lengths.nunique() == 1:
            return []
    blocks: list[_Block] = []
    for run in _find_runs(cells, labels):
        if blocks and _continues(cells, labels, blocks[-1], run):
            blocks[-1] = blocks[-1]._replace(stop=run.stop)
        else:
            blocks.append(run)
    # A stray cell is to be reported with its line, and is no table.
    if any(block.size() == 1 for block in blocks[1:-1]) or len(blocks) > _MOST_TABLES:
        return []
    return [block for block in blocks if block.size() > 1]


def _header_rows(cells: pd.DataFrame, tables: list[_Block], index: int) -> np.ndarray:
    """Returns the rows just above a table if they name columns, and else those above the first."""
    if index > 0:
        own = np.arange(tables[index - 1].stop, tables[index].start)
        if cells.iloc[own, 1:].ne("").any(axis=None):
            return own
    return np.arange(tables[0].start)


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    labels = cells.iloc[:, 0].astype(str).str.lower()
    tables = _find_tables(cells, labels)
    count = max(1, len(tables))
    if (options.table or 1) > count:
        raise ValueError(f"there is no table {options.table}; the file has {count}")
    if not tables:
        return None
    has_metadata = tables[0].start >= _LEAST_METADATA_ROWS and labels.iloc[0] in ("title", "name")
    if len(tables) == 1 and not has_metadata:
        return None

    number = options.table or 1 + int(np.argmax([table.size() for table in tables]))
    if len(tables) > 1:
        listed = ", ".join(
            f"{n} ({table.frequency}, line {cells.index[table.start]})"
            for n, table in enumerate(tables, start=1)
        )
        notes.append(f"the tables are {listed}; read number {number} (--table chooses another)")
    table = tables[number - 1]
    body = np.arange(table.start, table.stop)
    if not has_metadata:
        return cells.iloc[np.append(_header_rows(cells, tables, number - 1), body)].copy(), None
    chosen = cells.iloc[np.append(0, body)].copy()
    chosen.iloc[0, 0] = "year" if table.frequency == "yearly" else "period"
    return chosen, cells.index[0]
