"""Daily series with a weekly cycle, and quick fits to them."""

import numpy as np
import pandas as pd

from kanops.forecast import Forecaster


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def weekly(count, seed=0):
    return 100 + 20 * np.sin(2 * np.pi * np.arange(count) / 7) + 2 * noise(count, seed)


def daily(values, **columns):
    return pd.DataFrame(
        {"ds": pd.date_range("2022-01-03", periods=len(values)), "y": values} | columns
    )


def fit(data, horizon=7, targets=None, **options):
    settings = {"epochs": 2, "steps_per_epoch": 10}
    return Forecaster(horizon, settings=settings, **options).fit(data, targets)


def reloaded(forecaster, folder):
    forecaster.save(folder / "model")
    loaded = Forecaster.load(folder / "model")
    pd.testing.assert_frame_equal(loaded.predict(), forecaster.predict(), check_exact=True)
    return loaded


def promoted(count, seed=0):
    random = np.random.default_rng(seed)
    promo, heat = 1.0 * (random.random(count) < 0.2), random.uniform(0, 30, count)
    truth = weekly(count, seed) + 50 * promo + 0.1 * (heat - 15) ** 2
    return daily(
        np.where(np.arange(count) < count - 7, truth, np.nan), promo=promo, heat=heat
    ), truth[-7:]
