"""The picture that `kanops forecast` writes."""

import warnings
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from kanops.forecast.files import atomically
from kanops.forecast.reading.series import Series

_MOST_SERIES = 8
# The history that is shown is so many horizons long, and has at least so many steps.
_SHOWN_HORIZONS = 4
_LEAST_SHOWN_STEPS = 60
_MOST_MARKED_STEPS = 3  # A line through so few points would hardly show.
_FORECAST_COLOR = "#1f6feb"


def _draw_series(axes: Axes, past: pd.DataFrame, future: pd.DataFrame) -> None:
    marker = "." if len(future) <= _MOST_MARKED_STEPS else None
    axes.plot(past["ds"], past["y"], color="#333", linewidth=1, label="history")
    axes.plot(
        future["ds"], future["forecast"], color=_FORECAST_COLOR, marker=marker, label="forecast"
    )
    levels = [name.removeprefix("forecast-lo-") for name in map(str, future) if "-lo-" in name]
    for n, level in enumerate(levels):
        axes.fill_between(
            future["ds"],
            future[f"forecast-lo-{level}"],
            future[f"forecast-hi-{level}"],
            color=_FORECAST_COLOR,
            alpha=0.25 / (n + 1),
            linewidth=0,
            label=f"{level}%",
        )
    if future["ds"].dtype.kind == "M":
        zone = future["ds"].dt.tz
        locator = AutoDateLocator(tz=zone)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))


def save_plot(history: Series, forecast: pd.DataFrame, path: Path) -> None:
    names = forecast["unique_id"].unique()
    shown = names[:_MOST_SERIES]
    steps = max(_SHOWN_HORIZONS * len(forecast) // len(names), _LEAST_SHOWN_STEPS)
    # `tail` may fill in the first value that it keeps, so it keeps one more than is drawn.
    recent = history.tail(steps + 1).frame()
    figure = Figure(figsize=(10, 0.6 + 1.9 * len(shown)), layout="constrained")
    for axes, name in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        past = recent[recent["unique_id"] == name].tail(steps)
        _draw_series(axes, past, forecast[forecast["unique_id"] == name])
        axes.set_title(str(name), loc="left", fontsize=10, parse_math=False)
    title = f"the first {len(shown)} of {len(names)} series" if len(shown) < len(names) else None
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper right",
        ncols=6,
        frameon=False,
        title=title,
    )
    with atomically(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(partial, dpi=110)
