"""Trends, spectra and cycles of series."""

import torch
from torch import Tensor
from torch.nn import functional

TREND_WIDTH = 25  # This is the moving average of Autoformer and DLinear.
_SPECTRUM_WINDOWS = 1024  # The mean spectrum is taken over about so many.

# The search for cycles looks at so many recent steps of so many channels.
_SEARCHED_STEPS = 40_000
_SEARCHED_CHANNELS = 32
_LONGEST_PERIOD = 2100  # This covers a week of 5-minute steps.
_LEAST_CYCLES = 3
_LARGEST_STEP = 4  # Clipping at so many mean steps stops a few jumps from deciding the matter.
# So many peaks of the autocorrelation are tried, with the neighbours and divisors of the highest.
_PEAKS = 24
_HIGHEST_PEAKS = 8

_LEAST_GAIN = 0.002  # A cycle must explain this share of the unseen variance.
# A multiple of a cycle explains as much as the cycle does, so the shortest with this share of the
# best gain wins. A day needs only the second share to come before its week.
_NEARLY_BEST = 0.75
_DAY_OF_WEEK_SHARE = 0.25


def moving_average_matrix(length: int, width: int) -> Tensor:
    """Returns the matrix M for which x @ M is the centred moving average, with ends repeated."""
    half = width // 2
    padded = functional.pad(torch.eye(length).unsqueeze(0), (half, half), mode="replicate")
    return functional.avg_pool1d(padded, 2 * half + 1, stride=1)[0]


def top_frequencies(series: Tensor, lookback: int) -> list[int]:
    """Returns cycles per window, by falling mean amplitude in a (time, channels) series."""
    windows = series.unfold(0, lookback, max(1, len(series) // _SPECTRUM_WINDOWS))
    amplitude = torch.fft.rfft(windows).abs().mean((0, 1))[1:]
    return (amplitude.argsort(descending=True, stable=True) + 1).tolist()


def autocorrelation(x: Tensor) -> Tensor:
    """Works along the last dimension, at lags 1 to length - 1."""
    length = x.shape[-1]
    spectrum = torch.fft.rfft(x - x.mean(-1, keepdim=True), 2 * length)
    covariance = torch.fft.irfft(spectrum.real.square() + spectrum.imag.square())[..., :length]
    return covariance[..., 1:] / (covariance[..., :1] + 1e-8)


def _fold(x: Tensor, period: int) -> Tensor:
    return x[:, : x.shape[1] // period * period].unflatten(1, (-1, period))


def _gain(x: Tensor, period: int) -> float:
    """Returns the share of variance that the mean shape of alternate cycles explains in the others.

    Two standard errors are taken off, so noise gains nothing however many periods are tried.
    """
    cycles = _fold(x, period)
    even, odd = cycles[:, 0::2].mean(1), cycles[:, 1::2].mean(1)
    shared = (even * odd).mean(0)
    noise = (even - odd).square().mean(0) / 2
    gain = shared.mean() - noise.mean() / 2 - 2 * noise.mean() / period**0.5
    return float(gain / (x.square().mean() + 1e-12))


def _candidate_periods(steps: Tensor, longest: int, found: list[int]) -> list[int]:
    score = autocorrelation(steps).mean(0)[1:longest]  # It starts at lag 2.
    peaks = (score.argsort(descending=True)[:_PEAKS] + 2).tolist()
    candidates = set(peaks) | {7 * period for period in found}
    for peak in peaks[:_HIGHEST_PEAKS]:
        candidates |= {peak // parts + shift for parts in (1, 2, 3) for shift in (-1, 0, 1)}
        candidates |= {divisor for divisor in range(2, peak) if peak % divisor == 0}
    return sorted(period for period in candidates - set(found) if 2 <= period <= longest)


def _choose_period(gains: dict[int, float]) -> int:
    """The periods are in rising order."""
    best = max(gains.values())
    period = next(p for p, gain in gains.items() if gain >= _NEARLY_BEST * best)
    for day, gain in gains.items():
        if period % day == 0 and 7 * day <= period and gain >= _DAY_OF_WEEK_SHARE * best:
            return day
    return period


def find_periods(series: Tensor, most: int = 3) -> list[int]:
    """Returns the lengths of the cycles that keep their phase through a (time, channels) series."""
    # Differences have no trend.
    steps = series[-_SEARCHED_STEPS:, :_SEARCHED_CHANNELS].diff(dim=0).T.double()
    longest = min(_LONGEST_PERIOD, steps.shape[1] // _LEAST_CYCLES)
    if longest < 3:
        return []
    steps = steps - steps.median(1, keepdim=True).values
    steps = steps / (steps.abs().mean(1, keepdim=True) + 1e-12)
    steps = steps.clamp(-_LARGEST_STEP, _LARGEST_STEP)
    steps = steps - steps.mean(1, keepdim=True)

    periods: list[int] = []
    for _ in range(most):
        gains = {p: _gain(steps, p) for p in _candidate_periods(steps, longest, periods)}
        if max(gains.values(), default=0) < _LEAST_GAIN:
            break
        period = _choose_period(gains)
        periods.append(period)
        shape = _fold(steps, period).mean(1)
        steps = steps - shape[:, torch.arange(steps.shape[1]) % period]
    return periods
