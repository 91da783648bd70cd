"""The shape of a series' cycles: a mean of the recent ones, with the noise filtered out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc

LEAST_CYCLES = 1.4  # With fewer, too little of the cycle was seen twice to tell it from a trend.
_TRUE_LENGTHS = {52: 365.25 / 7}  # A year is a little more than its weeks.
_FORGOTTEN_WEIGHT = 0.02  # A cycle that counts for less than this is left out.

# A value counts for less if it is further from its phase's mean than so many mean deviations.
_HUBER_DEVIATIONS = 1.5
_HUBER_ROUNDS = 2

# A harmonic is dropped unless it has so many times the power that noise would give it. Both are
# averaged over the harmonics within a factor of it, though its own power keeps a share.
_NOISE_MARGIN = 1.5
_NEIGHBOURHOOD = 1.5
_OWN_SHARE = 0.3
# There is no cycle unless it passes a chi-squared test at this level. The level is nominal: a few
# cycles understate their noise, and then pass often, with a shape that the filter has made faint.
_CHANCE_LEVEL = 0.001


class Memory(NamedTuple):
    """How much a cycle counts beside the next one."""

    longest: float  # of the longest period
    inner: float  # of a period inside it, as the day is inside the week


def _remove_trend(values: np.ndarray, period: int) -> np.ndarray:
    """Takes off the centred mean of one period. Each end is continued by the cycle beside it."""
    reach = period // 2 + 1
    growth = values[period:] - values[:-period]
    before = values[period - reach : period] - growth[: period // 2].mean()
    after = values[-period:][:reach] + growth[-(period // 2) :].mean()
    trend = uniform_filter1d(np.concatenate([before, values, after]), period)
    if period % 2 == 0:
        trend = (trend + np.roll(trend, -1)) / 2
    return values - trend[reach:-reach]


def _find_trust(cycles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns Huber's weight, up to 1, for each value of (cycles, period)."""
    trust = np.ones(cycles.shape)
    if len(cycles) < 3:  # Of two values, neither is the odd one.
        return trust
    for _ in range(_HUBER_ROUNDS):
        distances = np.abs(cycles - np.average(cycles, 0, trust * weights)) + 1e-12
        trust = np.minimum(1, _HUBER_DEVIATIONS * distances[weights > 0].mean() / distances)
    return trust


def _average_neighbours(power: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    low = np.searchsorted(harmonics, harmonics / _NEIGHBOURHOOD)
    high = np.searchsorted(harmonics, harmonics * _NEIGHBOURHOOD, "right")
    totals = np.append(0, power.cumsum())
    return (totals[high] - totals[low]) / (high - low)


def _filter_noise(shape: np.ndarray, noise_power: np.ndarray, inner_cycles: int) -> np.ndarray:
    """This is a Wiener filter. An inner cycle's harmonics are stronger, and are judged apart."""
    spectrum = np.fft.rfft(shape)
    gains = np.zeros(len(spectrum))
    every = np.arange(1, len(spectrum))
    for harmonics in (every[every % inner_cycles == 0], every[every % inner_cycles != 0]):
        noise = _average_neighbours(noise_power[harmonics], harmonics) + 1e-30
        own = np.abs(spectrum[harmonics]) ** 2 / noise
        if chdtrc(2 * len(own), 2 * own.sum()) > _CHANCE_LEVEL:
            continue
        ratio = _OWN_SHARE * own + (1 - _OWN_SHARE) * _average_neighbours(own, harmonics)
        gains[harmonics] = 1 - _NOISE_MARGIN / np.maximum(ratio, _NOISE_MARGIN)
    return np.fft.irfft(gains * spectrum, len(shape))


def _fit_cycle(values: np.ndarray, period: int, memory: float, inner_cycles: int = 1) -> np.ndarray:
    length = _TRUE_LENGTHS.get(period, period)
    count = math.ceil(min(len(values) / length, math.log(_FORGOTTEN_WEIGHT, memory)))
    ages = np.arange(count)[:, None]
    rows = len(values) + np.arange(period) - np.round(length * (ages + 1)).astype(int)
    cycles = _remove_trend(values, period)[rows.clip(0)]
    weights = (rows >= 0) * memory**ages
    trust = _find_trust(cycles, weights)
    shape = np.average(cycles, 0, trust * weights)

    shares = weights / weights.sum(0)
    variance_share = (shares**2).sum(0).mean()  # So much of one cycle's noise is left in the mean.
    scatter = (np.abs(np.fft.rfft((cycles - shape) * np.sqrt(trust * shares))) ** 2).sum(0)
    return _filter_noise(shape, scatter * variance_share / (1 - variance_share), inner_cycles)


def continue_backwards(season: np.ndarray, count: int) -> np.ndarray:
    """Returns the season's values over the `count` steps before its first."""
    return season[np.arange(-count, 0) % len(season)]


def fit_season(values: np.ndarray, periods: list[int], memory: Memory) -> np.ndarray:
    """Returns one cycle of what the season adds to the steps after the values.

    The periods rise, and each divides the last. Without any, the cycle is a single zero.
    """
    if not periods:
        return np.zeros(1)
    *inner_periods, longest = periods
    season = _fit_cycle(values, longest, memory.longest, longest // periods[0])
    for period in inner_periods:
        rest = values - continue_backwards(season, len(values))
        season = season + np.resize(_fit_cycle(rest, period, memory.inner), longest)
    return season
