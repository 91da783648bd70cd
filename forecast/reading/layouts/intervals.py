"""Each row's time as an interval, which is stamped with its start (ENTSO-E)."""

import re

import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import DATE_LIKE

_INTERVAL = re.compile(
    r"(.{8,}?)(?: \([A-Z/]+\))?(?: [-–] | to |/(?=\d{4}-))(.+?)(?: \([A-Z/]+\))?"
)


def _start(cell: object) -> str | None:
    found = _INTERVAL.fullmatch(cell) if isinstance(cell, str) and len(cell) < 90 else None
    return found[1] if found and all(map(DATE_LIKE.fullmatch, found.groups())) else None


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    for name in map(str, table.columns[:10]):
        if table[name].iloc[:5].map(_start).notna().mean() > 0.5:
            notes.append(f"column {name!r} holds intervals; each is stamped with its start")
            return table.assign(**{name: table[name].map(lambda cell: _start(cell) or cell)})
    return None
