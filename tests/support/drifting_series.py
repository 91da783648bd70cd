"""Autoregressions for the drift detector."""

import numpy as np


def autoregression(slopes, rows=800, seed=0):
    """Every segment has mean 0 and variance 1."""
    values = [0.0]
    for slope, noise in zip(
        np.repeat(slopes, rows),
        np.random.default_rng(seed).normal(size=rows * len(slopes)),
        strict=True,
    ):
        values.append(slope * values[-1] + noise * np.sqrt(1 - slope**2))
    return np.array(values[1:])
