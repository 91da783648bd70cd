"""Each row's time as an interval, which is stamped with its start (ENTSO-E)."""

import pandas as pd

from kanops.forecast.reading.dates import interval_start
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.sampling import mostly

# Matching an interval is slow, so only the top left of the table is searched.
_SEARCHED_COLUMNS = 10
_SEARCHED_ROWS = 5


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    for name in map(str, table.columns[:_SEARCHED_COLUMNS]):
        if mostly(table[name].iloc[:_SEARCHED_ROWS].map(interval_start).notna()):
            notes.append(f"column {name!r} holds intervals; each is stamped with its start")
            starts = table[name].map(lambda cell: interval_start(cell) or cell)
            return table.assign(**{name: starts})
    return None
