"""Forecasting from files and frames. Needs the `forecast` extra."""

from kanops.forecast.moved import keep_old_paths

try:
    from kanops.forecast.drift import detect_drift
    from kanops.forecast.pipeline.forecaster import Forecaster
    from kanops.forecast.reading.reader import read_series
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"kanops.forecast needs {error.name}. In the kanops checkout, run: pip install "
        "'.[forecast]'",
        name=error.name,
    ) from error

keep_old_paths()

__all__ = ["Forecaster", "detect_drift", "read_series"]
