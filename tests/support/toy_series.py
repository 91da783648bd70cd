"""A seasonal series, and a short training on it."""

import numpy as np

from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import protocol

ENDS = (400, 500, 600)


def seasonal(rows=600, channels=3):
    steps = np.arange(rows)[:, None]
    noise = np.random.default_rng(0).normal(size=(rows, channels))
    return np.sin(2 * np.pi * steps / 12 + np.arange(channels)) + 0.2 * noise


def fitted(name, values, **changes):
    benchmark = protocol.long_term(values, ENDS, 24, 6)
    chosen = preset(name, 3).changed(**{"epochs": 2, "steps_per_epoch": 20, "batch": 16} | changes)
    if chosen.recipe.optimizer == "lbfgs":
        chosen = chosen.changed(batch=400)
    return fit(chosen, benchmark.task, 0, Session()), benchmark
