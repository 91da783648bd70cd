"""Judging a column or a file by a part of it, so that long files are read quickly."""

import pandas as pd

SAMPLE_ROWS = 200  # So many fix any share that the reader asks about to within a few percent.


def sample_stride(length: int) -> int:
    return length // SAMPLE_ROWS + 1


def spread_sample(column: pd.Series) -> pd.Series:
    return column.iloc[:: sample_stride(len(column))]


def mostly(flags: pd.Series) -> bool:
    return len(flags) > 0 and bool(flags.mean() > 0.5)
