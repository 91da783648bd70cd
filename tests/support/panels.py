"""Series laid out as the forecaster lays them out."""

from dataclasses import replace

import pandas as pd

from kanops.forecast.pipeline.panel import build_panel, fit_layout
from kanops.forecast.reading.reader import read_series


def to_series(**columns):
    rows = len(next(iter(columns.values())))
    times = pd.date_range("2024-01-01", periods=rows, freq="h")
    return read_series(pd.DataFrame({"time": times} | columns))


def to_panel(series, horizon, season=1):
    layout = replace(fit_layout(series, None, horizon), season=season)
    return build_panel(series, layout, horizon, lookback=720)
