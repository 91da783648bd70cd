"""Several tables or frequencies, one under another (ONS, Fama-French, Google Analytics)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from kanops.forecast.reading.dates import DATE_LIKE
from kanops.forecast.reading.header import row_pattern
from kanops.forecast.reading.months_and_years import MONTH, YEAR
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.time_column import holds_dates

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
    kind: str  # its frequency, or the name of its first series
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
    if last.kind != run.kind:
        return False
    earlier = labels.iloc[last.start : last.stop]
    has_title = (cells.iloc[last.stop : run.start].ne("").sum(axis=1) == 1).any()
    return not (has_title and labels.iloc[run.start] in set(earlier) and earlier.is_unique)


def _find_tables(cells: pd.DataFrame, labels: pd.Series) -> list[_Block]:
    if cells.shape[1] < 2:
        return []
    if not holds_dates(labels) and any(holds_dates(cells[name]) for name in cells):
        return []  # The first column holds measurements, which may happen to look like years.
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


def _find_headed_tables(cells: pd.DataFrame) -> list[_Block]:
    """Returns the tables of a report, in which each has its own names after a gap or a title."""
    is_wide = cells.ne("").sum(axis=1).to_numpy() > 1
    follows_blank = np.diff(cells.index, prepend=-1) > 1
    follows_title = np.append(True, ~is_wide[:-1])
    openings = np.flatnonzero(is_wide & (follows_blank | follows_title))
    if not 1 < len(openings) <= _MOST_TABLES:
        return []
    headers = [n for n in openings.tolist() if "v" not in row_pattern(cells.iloc[n].to_numpy())]
    blocks = []
    for header, following in pairwise([*headers, len(cells)]):
        rows = header + 1 + np.flatnonzero(is_wide[header + 1 : following])
        # A list of metadata has one value in each row, and a series has a time too.
        if len(rows) > 1 and row_pattern(cells.iloc[rows[-1]].to_numpy()).count("v") > 1:
            blocks.append(_Block(repr(cells.iloc[header, 1]), header + 1, int(rows[-1]) + 1))
    has_other_names = len({tuple(cells.iloc[n]) for n in headers}) > 1
    is_followed = bool(blocks) and blocks[0].stop <= headers[-1]
    return blocks if has_other_names and is_followed else []


def _header_rows(cells: pd.DataFrame, tables: list[_Block], index: int) -> np.ndarray:
    """Returns the rows just above a table if they name columns, and else those above the first."""
    if index > 0:
        own = np.arange(tables[index - 1].stop, tables[index].start)
        if cells.iloc[own, 1:].ne("").any(axis=None):
            return own
    return np.arange(tables[0].start)


def _choose_table(
    cells: pd.DataFrame, tables: list[_Block], options: ReadOptions, notes: list[str]
) -> int:
    """Returns its place in the list. The longest is the default."""
    number = options.table or 1 + int(np.argmax([table.size() for table in tables]))
    if len(tables) > 1:
        listed = ", ".join(
            f"{n} ({table.kind}, line {cells.index[table.start]})"
            for n, table in enumerate(tables, start=1)
        )
        notes.append(f"the tables are {listed}; read number {number} (--table chooses another)")
    return number - 1


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    labels = cells.iloc[:, 0].astype(str).str.lower()
    tables = _find_tables(cells, labels)
    headed = _find_headed_tables(cells)
    is_report = bool(headed) and (len(tables) < 2 or len(headed) > len(tables))
    if is_report:
        tables = headed
    count = max(1, len(tables))
    if (options.table or 1) > count:
        raise ValueError(f"there is no table {options.table}; the file has {count}")
    if not tables:
        return None
    if is_report:
        table = tables[_choose_table(cells, tables, options, notes)]
        if len(tables) == 1:
            notes.append(f"left out the lists after line {cells.index[table.stop - 1]}")
        chosen = cells.iloc[table.start - 1 : table.stop]
        return chosen.loc[:, chosen.ne("").any()], chosen.index[0]
    has_metadata = tables[0].start >= _LEAST_METADATA_ROWS and labels.iloc[0] in ("title", "name")
    if len(tables) == 1 and not has_metadata:
        return None

    index = _choose_table(cells, tables, options, notes)
    table = tables[index]
    body = np.arange(table.start, table.stop)
    if not has_metadata:
        return cells.iloc[np.append(_header_rows(cells, tables, index), body)].copy(), None
    chosen = cells.iloc[np.append(0, body)].copy()
    chosen.iloc[0, 0] = "year" if table.kind == "yearly" else "period"
    return chosen, cells.index[0]
