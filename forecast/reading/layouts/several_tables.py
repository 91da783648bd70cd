"""Several tables or frequencies, one under another (ONS, Fama-French)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import DATE_LIKE, MONTH, YEAR

_FREQUENCIES = {
    "yearly": YEAR,
    "quarterly": rf"{YEAR}[-/ ]?q[1-4]|q[1-4][-/ ]{YEAR}",
    "monthly": rf"{YEAR}(?:0[1-9]|1[0-2]|[-/m]\d\d?|[-/ ]{MONTH})|{MONTH}[-/ ]{YEAR}",
    "dated": rf"{YEAR}\d{{4}}|{DATE_LIKE.pattern}",
}


class _Block(NamedTuple):
    frequency: str
    start: int
    stop: int


def _blocks(cells: pd.DataFrame, labels: pd.Series) -> list[_Block]:
    kinds = np.full(len(labels), "", object)
    for name, pattern in _FREQUENCIES.items():
        unknown = np.flatnonzero(kinds == "")
        kinds[unknown[labels.iloc[unknown].str.fullmatch(pattern)]] = name
    rows = np.flatnonzero((kinds != "") & cells.iloc[:, 1:].ne("").any(axis=1))
    if len(rows) < len(cells) / 2:
        return []
    breaks = np.flatnonzero((np.diff(rows) > 1) | (kinds[rows[1:]] != kinds[rows[:-1]])) + 1
    blocks: list[_Block] = []
    for run in np.split(rows, breaks):
        block = _Block(kinds[run[0]], int(run[0]), int(run[-1]) + 1)
        if blocks and blocks[-1].frequency == block.frequency:
            last = blocks[-1]
            # Under a title of their own the same times are another table; otherwise they go on.
            titled = (cells.iloc[last.stop : block.start].ne("").sum(axis=1) == 1).any()
            again = titled and labels.iloc[block.start] in set(labels.iloc[last.start : last.stop])
            if not (again and labels.iloc[last.start : last.stop].is_unique):
                block = block._replace(start=blocks.pop().start)
        blocks.append(block)
    return blocks


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None] | None:
    labels = cells.iloc[:, 0].astype(str).str.lower()
    uniform = len(labels) > 2000 and labels.iloc[30:-3].str.len().nunique() == 1
    blocks = [] if uniform or cells.shape[1] < 2 else _blocks(cells, labels)
    # A stray cell is to be reported with its line, and is no table.
    if any(b.stop - b.start < 2 for b in blocks[1:-1]) or len(blocks) > 50:
        blocks = []
    blocks = [b for b in blocks if b.stop - b.start > 1]
    if (options.table or 1) > max(1, len(blocks)):
        raise ValueError(f"there is no table {options.table}; the file has {max(1, len(blocks))}")
    titled = bool(blocks) and blocks[0].start > 3 and labels.iloc[0] in ("title", "name")
    if len(blocks) < 2 and not titled:
        return None
    number = options.table or 1 + int(np.argmax([b.stop - b.start for b in blocks]))
    block, above = blocks[number - 1], np.arange(blocks[0].start)
    if number > 1 and block.start > blocks[number - 2].stop:
        own = np.arange(blocks[number - 2].stop, block.start)
        above = own if cells.iloc[own, 1:].ne("").any(axis=None) else above
    if len(blocks) > 1:
        listed = ", ".join(
            f"{n + 1} ({b.frequency}, line {cells.index[b.start]})" for n, b in enumerate(blocks)
        )
        notes.append(f"the tables are {listed}; read number {number} (--table chooses another)")
    rows = np.append([0] if titled else above, np.arange(block.start, block.stop)).astype(int)
    chosen = cells.iloc[rows].copy()
    if titled:
        chosen.iloc[0, 0] = "period" if block.frequency != "yearly" else "year"
    return chosen, cells.index[0] if titled else None
