"""Hourly to monthly series of 450 to 3,000 points, in two sets that share no observation.

`model="auto"` is tuned on "development". "held_out" is only for scoring.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SETS = ("development", "held_out")
SHORTEST = 450
LONGEST = 3000

# Each frequency has the horizon of M4, and the calendar's seasons.
HORIZONS = {"h": 48, "D": 14, "B": 10, "W": 13, "MS": 18}
SEASONS = {"h": [24, 168], "D": [7, 365], "B": [5], "W": [52], "MS": [12]}
_M4_GROUPS = {"Hourly": "h", "Daily": "D", "Weekly": "W", "Monthly": "MS"}
_M4_SERIES = 24  # from each group, for each set
_LEAST_MONTHS = 300  # Only 26 of the monthly series have 450.


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    frequency: str
    past: np.ndarray
    future: np.ndarray

    def frame(self) -> pd.DataFrame:
        times = pd.date_range("1900-01-01", periods=len(self.past), freq=self.frequency)
        return pd.DataFrame({"ds": times, "y": self.past})

    def seasons(self) -> list[int]:
        """Returns those that the past holds more than twice, as MSTL needs."""
        return [season for season in SEASONS[self.frequency] if len(self.past) > 2 * season]

    def mase(self, forecast: np.ndarray) -> float:
        lag = SEASONS[self.frequency][0]
        unit = np.abs(self.past[lag:] - self.past[:-lag]).mean()
        return float(np.abs(forecast - self.future).mean() / unit)


def _read_m4(folder: Path, group: str, part: str) -> pd.DataFrame:
    return pd.read_csv(next(folder.glob(f"m4/{group}-*{part}.csv*")), index_col=0)


def _m4_cases(folder: Path, half: int) -> Iterator[Case]:
    for group, frequency in _M4_GROUPS.items():
        train, test = (_read_m4(folder, group, part) for part in ("train", "test"))
        shortest = _LEAST_MONTHS if group == "Monthly" else SHORTEST
        names = np.random.default_rng(0).permutation(train.index[train.count(axis=1) >= shortest])
        for name in names[half::2][:_M4_SERIES]:
            past = train.loc[name].dropna().to_numpy(float)[-LONGEST:]
            yield Case(
                f"M4, {group.lower()}", name, frequency, past, test.loc[name].to_numpy(float)
            )


def _stretches(
    group: str, table: pd.DataFrame, frequency: str, count: int, seed: int
) -> Iterator[Case]:
    """Takes the columns in turn. A stretch's length is drawn on a log scale."""
    random = np.random.default_rng(seed)
    horizon = HORIZONS[frequency]
    for n in range(count):
        name = table.columns[n % table.shape[1]]
        values = table[name].dropna().to_numpy(float)
        longest = min(LONGEST, len(values) - horizon)
        length = int(np.exp(random.uniform(np.log(SHORTEST), np.log(longest))))
        end = int(random.integers(length, len(values) - horizon + 1))
        past, future = values[end - length : end], values[end : end + horizon]
        if np.ptp(future) > 0:  # A stuck sensor is no test of a forecast.
            yield Case(group, f"{name} to step {end}", frequency, past, future)


def load_cases(folder: Path, which: str) -> list[Case]:
    """`folder` is as for `kanops evaluate --data-dir`. Each set has every second column."""
    half = SETS.index(which)

    def read(name: str) -> pd.DataFrame:
        path = next(folder.glob(f"{name}*.csv*"))
        return pd.read_csv(path, index_col=0, parse_dates=True, encoding_errors="replace")

    transformer = read(("ETTh1", "ETTh2")[half])
    traffic = read("traffic").iloc[:, :20].iloc[:, half::2]
    electricity = read("electricity").iloc[:, [(0, -1)[half]]]
    weather = read("weather").replace(-9999, np.nan).resample("h").mean().interpolate()
    weather = weather[["p (mbar)", "T (degC)", "rh (%)", "wv (m/s)", "SWDR (W/m\ufffd)", "OT"]]
    weather = weather.iloc[half * len(weather) // 2 :][: len(weather) // 2]
    illness = read("national_illness").iloc[:, half::2]
    stocks = [read(f"stocks/{path.name.split('.')[0]}") for path in sorted(folder.glob("stocks/*"))]
    volumes = pd.concat([s["volume"].rename(n) for n, s in enumerate(stocks[half::2])], axis=1)
    hourly = [transformer, traffic.add_prefix("sensor "), electricity.add_prefix("client ")]
    daily = pd.concat(hourly, axis=1, sort=True).resample("D").mean()
    sources = [
        ("Transformer loads, hourly", transformer, "h", 14),
        ("Traffic, hourly", traffic, "h", 14),
        ("Electricity, hourly", electricity, "h", 10),
        ("Weather, hourly", weather, "h", 12),
        ("Loads and traffic, daily", daily, "D", 24),
        ("Share volumes, daily", volumes, "B", 10),
        ("Influenza, weekly", illness, "W", 12),
    ]
    cases = list(_m4_cases(folder, half))
    for seed, source in enumerate(sources):
        cases += _stretches(*source, seed=2 * seed + half)
    return cases
