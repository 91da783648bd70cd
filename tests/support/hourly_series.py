"""An hourly table, and a forecaster that is fitted to it."""

import numpy as np
import pandas as pd
import pytest

from kanops.forecast import Forecaster

QUICK = {"epochs": 2, "steps_per_epoch": 8}
QUICK_FLAGS = ["--set", "epochs=2", "--set", "steps_per_epoch=8"]


def shape(steps):
    return np.sin(2 * np.pi * steps / 24)


def hourly(rows=600, noise=0.1):
    steps, random = np.arange(rows), np.random.default_rng(0)
    a, b = (shape(steps + shift) + noise * random.normal(size=rows) for shift in (0, 6))
    return pd.DataFrame(
        {"time": pd.date_range("2024-01-01", periods=rows, freq="h"), "a": 1000 + 50 * a, "b": b}
    )


def quick(horizon=6, model="auto", **options):
    return Forecaster(horizon, model, settings=QUICK, verbose=False, **options)


@pytest.fixture(scope="module")
def fitted():
    return quick().fit(hourly())


@pytest.fixture
def file(tmp_path):
    hourly().rename(columns={"a": "=cmd|'/c calc'!A1", "b": "$b^$"}).to_csv(
        tmp_path / "data.csv", index=False
    )
    return tmp_path / "data.csv"
