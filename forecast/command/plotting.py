"""The picture that `kanops forecast` writes."""

import warnings
from pathlib import Path

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from kanops.forecast.files import atomically

_MOST_SERIES = 8


def save_plot(history: pd.DataFrame, forecast: pd.DataFrame, path: Path) -> None:
    names = forecast["unique_id"].unique()
    shown = names[:_MOST_SERIES]
    figure = Figure(figsize=(10, 0.6 + 1.9 * len(shown)), layout="constrained")
    levels = [
        column.removeprefix("forecast-lo-") for column in map(str, forecast) if "-lo-" in column
    ]
    for axes, name in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        future = forecast[forecast["unique_id"] == name]
        past = history[history["unique_id"] == name].tail(max(4 * len(future), 60))
        marker = "." if len(future) < 4 else None
        axes.plot(past["ds"], past["y"], color="#333", linewidth=1, label="history")
        axes.plot(
            future["ds"], future["forecast"], color="#1f6feb", marker=marker, label="forecast"
        )
        for n, level in enumerate(levels):
            ends = future[f"forecast-lo-{level}"], future[f"forecast-hi-{level}"]
            axes.fill_between(
                future["ds"],
                *ends,
                color="#1f6feb",
                alpha=0.25 / (n + 1),
                linewidth=0,
                label=f"{level}%",
            )
        axes.set_title(str(name), loc="left", fontsize=10, parse_math=False)
        if future["ds"].dtype.kind == "M":
            axes.xaxis.set_major_locator(locator := AutoDateLocator(tz=future["ds"].dt.tz))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=future["ds"].dt.tz))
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
