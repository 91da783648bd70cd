"""The one recursion that every smoothing method runs. A saved model holds only its numbers."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

LEAST_VALUES = 3  # Fewer show neither a trend nor its noise.
INTERMITTENT_ZEROS = 0.4  # A series with a greater share of zeros is intermittent demand.
_RUN_IN_VALUES = 1000  # Over so many, the state forgets where it started.


@dataclass(frozen=True)
class Smoother:
    """Holt-Winters with a damped trend, in the state that it had after `value` at `step`.

    It may also follow the anomaly from its level, of which a share fades over the forecast.
    """

    name: str
    step: int
    value: float
    level: float
    level_rate: float
    trend: float = 0.0
    trend_rate: float = 0.0
    damping: float = 1.0
    season: list[float] = field(default_factory=lambda: [0.0])  # by step modulo its length
    season_rate: float = 0.0
    multiplies: bool = False
    anomaly: float = 0.0
    anomaly_rate: float = 0.0
    anomaly_share: float = 1.0
    anomaly_decay: float = 0.0

    def _remove(self, value: float, component: float) -> float:
        """Takes the season, or the level, out of a value."""
        if not self.multiplies:
            return value - component
        return value / component if component > 0 else value

    def _find_start(
        self, values: np.ndarray, first: int, first_origin: int
    ) -> tuple[int, float, float]:
        """Returns the row that the recursion starts at, and the level and anomaly before it."""
        begin = self.step + 1 - first
        if 0 < begin <= first_origin and np.isclose(values[begin - 1], self.value, 1e-9, atol=0):
            return begin, self.level, self.anomaly
        # These are other data than it was fitted on, so it finds their level afresh.
        begin = max(0, first_origin - _RUN_IN_VALUES)
        observed = begin + np.flatnonzero(~np.isnan(values[begin:]))
        if not len(observed):
            return begin, self.level, 0.0
        if self.anomaly_rate:  # Its level is a slow mean, which one value would not find.
            known = observed[: max(1, np.searchsorted(observed, first_origin))]
        else:
            known = observed[:1]
        seasons = np.array(self.season)[(first + known) % len(self.season)]
        levels = [self._remove(*pair) for pair in zip(values[known], seasons, strict=True)]
        return begin, float(np.mean(levels)) - self.trend, 0.0

    def forecasts(
        self, values: np.ndarray, first: int, origins: np.ndarray, horizon: int
    ) -> np.ndarray:
        """Returns (origins, horizon). `values` begin at step `first`, and an origin counts them."""
        period = len(self.season)
        begin, level, anomaly = self._find_start(values, first, int(origins.min()))
        trend = self.trend
        levels = [level]
        trends = [trend]
        anomalies = [anomaly]
        seasons = [self.season[(first + begin + n) % period] for n in range(period)]
        for n, value in enumerate(values[begin : origins.max()].tolist()):
            season = seasons[n]
            trend *= self.damping
            level += trend
            if not math.isnan(value):
                adjusted = self._remove(value, season)
                change = self.level_rate * (adjusted - level)
                level += change
                trend += self.trend_rate * change
                anomaly += self.anomaly_rate * (adjusted - level - anomaly)
                if level + anomaly > 0 or not self.multiplies:
                    season += self.season_rate * (self._remove(value, level + anomaly) - season)
            else:
                anomaly *= self.anomaly_decay
            levels.append(level)
            trends.append(trend)
            anomalies.append(anomaly)
            seasons.append(season)

        states = (origins - begin)[:, None]
        ahead = np.arange(horizon)
        trend_steps = np.cumsum(self.damping ** (ahead + 1.0))
        line = np.array(levels)[states] + trend_steps * np.array(trends)[states]
        kept_share = self.anomaly_share * self.anomaly_decay ** (ahead + 1.0)
        line += kept_share * np.array(anomalies)[states]
        shape = np.array(seasons)[states + ahead % period]
        return line * shape if self.multiplies else line + shape

    def scale(self, unit: float) -> "Smoother":
        season = self.season if self.multiplies else [unit * value for value in self.season]
        return replace(
            self,
            level=unit * self.level,
            trend=unit * self.trend,
            anomaly=unit * self.anomaly,
            season=season,
        )


def choose_steps_ahead(furthest: int, count: int) -> np.ndarray:
    """Returns at most `count` steps from 1 to `furthest`, evenly spaced on a log scale."""
    return np.unique(np.geomspace(1, furthest, count).round().astype(int))


def combine_forecasts(
    smoothers: list[Smoother],
    weights: list[float],
    values: np.ndarray,
    first: int,
    origins: np.ndarray,
    horizon: int,
) -> np.ndarray:
    forecasts = [smoother.forecasts(values, first, origins, horizon) for smoother in smoothers]
    return np.average(forecasts, 0, weights)
