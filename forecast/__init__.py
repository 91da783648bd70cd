"""Forecasting from files and frames. Needs the `forecast` extra."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

for _package in ("pandas", "charset_normalizer", "safetensors"):
    if find_spec(_package) is None:
        raise ModuleNotFoundError(
            f"kanops.forecast needs {_package}. In the kanops checkout, run: pip install "
            "'.[forecast]'",
            name=_package,
        )

if TYPE_CHECKING:
    from kanops.forecast.drift import detect_drift
    from kanops.forecast.pipeline.forecaster import Forecaster
    from kanops.forecast.reading.reader import read_series

__all__ = ["Forecaster", "detect_drift", "read_series"]

# These are imported on first use, so that reading a table loads no forecasting code.
_MODULES = {
    "Forecaster": "pipeline.forecaster",
    "detect_drift": "drift",
    "read_series": "reading.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
