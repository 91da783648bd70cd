"""Trends, spectra and cycles of series."""

import torch
from torch import Tensor
from torch.nn import functional

_LONGEST_PERIOD = 2100  # a week of 5-minute steps
_LEAST_GAIN = 0.002  # the share of unseen variance that a cycle must explain


def moving_average_matrix(length: int, width: int) -> Tensor:
    """x @ this is the centred moving average of x, with its ends repeated."""
    half = width // 2
    padded = functional.pad(torch.eye(length).unsqueeze(0), (half, half), mode="replicate")
    return functional.avg_pool1d(padded, 2 * half + 1, stride=1)[0]


def top_frequencies(series: Tensor, lookback: int) -> list[int]:
    """Cycles per window, by falling mean amplitude over windows of a (time, channels) series."""
    windows = series.unfold(0, lookback, max(1, len(series) // 1024))
    amplitude = torch.fft.rfft(windows).abs().mean((0, 1))[1:]
    return (amplitude.argsort(descending=True, stable=True) + 1).tolist()


def autocorrelation(x: Tensor) -> Tensor:
    """Along the last dimension, at lags 1 to length - 1."""
    length = x.shape[-1]
    spectrum = torch.fft.rfft(x - x.mean(-1, keepdim=True), 2 * length)
    covariance = torch.fft.irfft(spectrum.real.square() + spectrum.imag.square())[..., :length]
    return covariance[..., 1:] / (covariance[..., :1] + 1e-8)


def _fold(x: Tensor, period: int) -> Tensor:
    return x[:, : x.shape[1] // period * period].unflatten(1, (-1, period))


def _gain(x: Tensor, period: int) -> float:
    """The share of variance that the mean shape of alternate cycles explains in the others.

    Two standard errors are taken off, so noise gains nothing however many periods are tried.
    """
    cycles = _fold(x, period)
    even, odd = cycles[:, 0::2].mean(1), cycles[:, 1::2].mean(1)
    shared = (even * odd).mean(0)
    noise = (even - odd).square().mean(0) / 2
    gain = shared.mean() - noise.mean() / 2 - 2 * noise.mean() / period**0.5
    return float(gain / (x.square().mean() + 1e-12))


def find_periods(series: Tensor, most: int = 3) -> list[int]:
    """The lengths of the cycles that keep their phase through a (time, channels) series."""
    steps = series[-40_000:, :32].diff(dim=0).T.double()
    longest = min(_LONGEST_PERIOD, steps.shape[1] // 3)
    if longest < 3:
        return []
    # Differences have no trend. Clipping stops a few jumps from deciding the matter.
    steps = steps - steps.median(1, keepdim=True).values
    steps = (steps / (steps.abs().mean(1, keepdim=True) + 1e-12)).clamp(-4, 4)
    steps = steps - steps.mean(1, keepdim=True)

    periods: list[int] = []
    for _ in range(most):
        score = autocorrelation(steps).mean(0)[1:longest]
        peaks = (score.argsort(descending=True)[:24] + 2).tolist()
        near = {p // d + e for p in peaks[:8] for d in (1, 2, 3) for e in (-1, 0, 1)}
        near |= {d for p in peaks[:8] for d in range(2, p) if p % d == 0}
        candidates = {*peaks, *near, *(7 * p for p in periods)} - set(periods)
        gains = {p: _gain(steps, p) for p in sorted(candidates) if 2 <= p <= longest}
        best = max(gains.values(), default=0)
        if best < _LEAST_GAIN:
            break
        # A multiple of a cycle explains as much as the cycle does.
        period = next(p for p, gain in gains.items() if gain >= 0.75 * best)
        # A week comes after its day, which deserves a table of its own.
        shorter = (p for p, gain in gains.items() if period % p == 0 and gain >= 0.25 * best)
        period = next((p for p in shorter if 7 * p <= period), period)
        periods.append(period)
        steps = steps - _fold(steps, period).mean(1)[:, torch.arange(steps.shape[1]) % period]
    return periods
