"""Each row's time as an interval, which is stamped with its start (ENTSO-E)."""

import pandas as pd

from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.stamps import interval_start


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    for name in map(str, table.columns[:10]):
        if table[name].iloc[:5].map(interval_start).notna().mean() > 0.5:
            notes.append(f"column {name!r} holds intervals; each is stamped with its start")
            return table.assign(
                **{name: table[name].map(lambda cell: interval_start(cell) or cell)}
            )
    return None
