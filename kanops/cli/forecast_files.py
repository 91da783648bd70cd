"""forecast.csv and forecast.png, as `kanops forecast` and `kanops predict` write them."""

from pathlib import Path

import pandas as pd

from kanops.forecast.files import atomically, csv_text
from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.reading.series import Series


def refuse_overwriting(folder: Path, source: Path | None) -> None:
    if source and source.resolve() == (folder / "forecast.csv").resolve():
        raise ValueError(f"the forecast would overwrite {source}; choose another --out")


def write_forecast(
    folder: Path, forecaster: Forecaster, history: Series, table: pd.DataFrame
) -> None:
    # Matplotlib takes a second to import.
    from kanops.forecast.report.forecast_plot import save_plot

    with atomically(folder / "forecast.csv") as partial:
        partial.write_bytes(csv_text(table).encode())
    if (preparation := forecaster._state.preparation) is not None:
        history = preparation.roles.relabel(history)
    save_plot(history, table, folder / "forecast.png")
