"""The M4 competition's metrics and its Naive2 benchmark."""

from collections.abc import Sequence

import numpy as np

_NORMAL_90_PERCENT = 1.645


def _is_seasonal(series: np.ndarray, period: int) -> bool:
    """Runs the organisers' 90% test of the autocorrelation at one period."""
    if period == 1 or len(series) < 3 * period or np.ptp(series) == 0:
        return False
    centred = series - series.mean()
    acf = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, period + 1)])
    acf /= centred @ centred
    standard_error = np.sqrt((1 + 2 * np.sum(acf[:-1] ** 2)) / len(series))
    return bool(abs(acf[-1]) > _NORMAL_90_PERCENT * standard_error)


def naive2(series: np.ndarray, horizon: int, period: int) -> np.ndarray:
    """Repeats the last value, with classical multiplicative seasons if the series has them."""
    if not _is_seasonal(series, period):
        return np.full(horizon, series[-1])
    weights = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    trend = np.convolve(series, weights / period, mode="valid")
    steps = np.arange(len(trend)) + period // 2
    index = np.bincount(steps % period, series[steps] / trend) / np.bincount(steps % period)
    future = np.arange(len(series), len(series) + horizon)
    return series[-1] / index[(len(series) - 1) % period] * index[future % period]


def smape_and_mase(
    history: Sequence[np.ndarray], actual: np.ndarray, forecast: np.ndarray, period: int
) -> tuple[float, float]:
    error = np.abs(actual - forecast)
    smape = 200 * error / np.maximum(np.abs(actual) + np.abs(forecast), 1e-300)
    scale = np.array([np.abs(s[period:] - s[:-period]).mean() for s in history])
    # A constant history has no scale, and is left out of MASE.
    return float(smape.mean()), float((error.mean(1)[scale > 0] / scale[scale > 0]).mean())


def scores(
    history: Sequence[np.ndarray], actual: np.ndarray, forecast: np.ndarray, period: int
) -> dict[str, float]:
    benchmark = np.stack([naive2(s, actual.shape[1], period) for s in history])
    smape, mase = smape_and_mase(history, actual, forecast, period)
    naive_smape, naive_mase = smape_and_mase(history, actual, benchmark, period)
    return {"smape": smape, "mase": mase, "owa": (smape / naive_smape + mase / naive_mase) / 2}
