"""Exponential smoothing and Theta. statsmodels fits them.

Both are then a few plain numbers and one recursion, so a saved model never depends on that library.
"""

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

# Saved models hold these names.
DEMAND_RATE = "the rate of demand"
RANDOM_WALK = "a random walk"
EXACT_REPEAT = "an exact repeat"

LEAST_VALUES = 3  # Fewer show neither a trend nor its noise.
INTERMITTENT_ZEROS = 0.4  # A series with a greater share of zeros is intermittent demand.

# The methods are fitted to so many recent values, or cycles if that is more. That keeps them quick.
_FITTED_VALUES = 600
_FITTED_CYCLES = 6
_LONGEST_PERIOD = 400  # This covers a year of days.
_RUN_IN_VALUES = 1000  # Over so many, the state forgets where it started.
_FITTED_SIZE = 100  # The values are scaled to this size, which suits statsmodels' starting points.

# A season must be this unlikely by chance. In a long series a faint one is significant but useless.
_SEASON_P_VALUE = 0.01
_LONG_SEASON_P_VALUE = 1e-4
_LONG_SERIES_CYCLES = 20
# A longer period must have repeated so often, and cut the naive error to this share.
_LEAST_REPEATS = 4
_LONGER_PERIOD_ERROR = 0.8

# It takes so many changes to tell a random walk. Their drift, in standard deviations, and their
# first autocorrelations must stay within two standard errors of that many.
_LEAST_WALK_CHANGES = 100
_WALK_LIMIT = 0.2
_WALK_LAGS = (1, 2, 3)

# Seasons and errors scale with the level only if every value is above this share of the mean.
_MULTIPLICATIVE_SEASON_FLOOR = 0.05
_MULTIPLICATIVE_ERROR_FLOOR = 0.1

_LEAST_DAMPED_VALUES = 8  # The damped model has five numbers to fit, and its noise.
_LONGEST_ESTIMATED_SEASON = 12  # Searching for more starting values than this takes seconds.
_MOST_ITERATIONS = 60
# A short series' drift runs from its first value to its last, unless its changes mostly reverse.
_SHORT_SERIES = 60
_REVERSING_CORRELATION = -0.3
_LEAST_DEMAND_RATE = 0.01  # The rate of demand averages about the last hundred steps.


@dataclass(frozen=True)
class Smoother:
    """Holt-Winters with a damped trend, in the state that it had after `value` at `step`."""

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

    def _remove(self, value: float, component: float) -> float:
        """Takes the season, or the level, out of a value."""
        if not self.multiplies:
            return value - component
        return value / component if component > 0 else value

    def _find_start(self, values: np.ndarray, first: int, first_origin: int) -> tuple[int, float]:
        """Returns the row that the recursion starts at, and the level before it."""
        begin = self.step + 1 - first
        if 0 < begin <= first_origin and np.isclose(values[begin - 1], self.value, 1e-9, atol=0):
            return begin, self.level
        # These are other data than it was fitted on, so it finds their level afresh.
        begin = max(0, first_origin - _RUN_IN_VALUES)
        observed = begin + np.flatnonzero(~np.isnan(values[begin:]))
        if not len(observed):
            return begin, self.level
        season = self.season[(first + observed[0]) % len(self.season)]
        return begin, self._remove(values[observed[0]], season) - self.trend

    def forecasts(
        self, values: np.ndarray, first: int, origins: np.ndarray, horizon: int
    ) -> np.ndarray:
        """Returns (origins, horizon). `values` begin at step `first`, and an origin counts them."""
        period = len(self.season)
        begin, level = self._find_start(values, first, int(origins.min()))
        trend = self.trend
        levels = [level]
        trends = [trend]
        seasons = [self.season[(first + begin + n) % period] for n in range(period)]
        for n, value in enumerate(values[begin : origins.max()].tolist()):
            season = seasons[n]
            trend *= self.damping
            level += trend
            if not math.isnan(value):
                change = self.level_rate * (self._remove(value, season) - level)
                level += change
                trend += self.trend_rate * change
                if level > 0 or not self.multiplies:
                    season += self.season_rate * (self._remove(value, level) - season)
            levels.append(level)
            trends.append(trend)
            seasons.append(season)

        states = (origins - begin)[:, None]
        ahead = np.arange(horizon)
        trend_steps = np.cumsum(self.damping ** (ahead + 1.0))
        line = np.array(levels)[states] + trend_steps * np.array(trends)[states]
        shape = np.array(seasons)[states + ahead % period]
        return line * shape if self.multiplies else line + shape

    def scale(self, unit: float) -> "Smoother":
        season = self.season if self.multiplies else [unit * value for value in self.season]
        return replace(self, level=unit * self.level, trend=unit * self.trend, season=season)

    def is_finite(self) -> bool:
        return math.isfinite(self.level + self.trend + sum(self.season))


def _autocorrelation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1))


def _changes(values: np.ndarray) -> np.ndarray:
    """They are relative if the values are all positive."""
    return np.diff(np.log(values) if values.min() > 0 else values)


def _index_by_step(last_cycle: np.ndarray, step: int) -> list[float]:
    """Turns one period of values that ends at `step`, so that step modulo the period indexes it."""
    return np.roll(last_cycle, (step + 1) % len(last_cycle)).tolist()


def is_seasonal(values: np.ndarray, period: int) -> bool:
    """Whether the changes differ by their place in the period, by an F-test."""
    from scipy.stats import f_oneway

    if not 1 < period <= min(len(values) // 2, _LONGEST_PERIOD) or np.ptp(values) == 0:
        return False
    changes = _changes(values)
    p_value = f_oneway(*(changes[phase::period] for phase in range(period))).pvalue
    is_long = len(values) >= _LONG_SERIES_CYCLES * period
    return bool(p_value < (_LONG_SEASON_P_VALUE if is_long else _SEASON_P_VALUE))


def best_period(values: np.ndarray, periods: list[int]) -> int:
    """Returns the first, unless a longer one clearly repeats better, as a week may beside a day."""
    recent = pd.Series(values[-_LEAST_REPEATS * _FITTED_VALUES :])
    longest = min(_LONGEST_PERIOD, len(recent) // _LEAST_REPEATS)
    first_error = recent.diff(periods[0]).abs().mean()
    for period in periods:
        if periods[0] < period <= longest:
            error = recent.diff(period).abs().mean()
            if error < _LONGER_PERIOD_ERROR * first_error:
                return period
    return periods[0]


def is_random_walk(values: np.ndarray, period: int) -> bool:
    """Whether its changes have no memory, and a drift too weak to count on."""
    changes = _changes(values)
    if len(changes) < _LEAST_WALK_CHANGES or abs(changes.mean()) > _WALK_LIMIT * changes.std():
        return False
    if 1 < period < len(values) // 2:  # A smooth cycle hides among the steps, but comes back.
        whole, half = (np.abs(values[n:] - values[:-n]).mean() for n in (period, period // 2))
        if whole < half:
            return False
    return all(abs(_autocorrelation(changes, lag)) < _WALK_LIMIT for lag in _WALK_LAGS)


def _fit_theta(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    """Theta is simple smoothing with half the slope of the straight line, on a fixed season."""
    from statsmodels.tsa.holtwinters import SimpleExpSmoothing
    from statsmodels.tsa.seasonal import seasonal_decompose

    if period > 1:
        kind = "multiplicative" if start.multiplies else "additive"
        season = seasonal_decompose(values, kind, period=period).seasonal
        values = values / season if start.multiplies else values - season
        start = replace(start, season=_index_by_step(season[-period:], start.step))
    drift = np.polyfit(np.arange(len(values)), values, 1)[0] / 2
    line = drift * np.arange(1 - len(values), 1)
    model = SimpleExpSmoothing(values - line, initialization_method="estimated")
    fitted = model.fit(use_brute=False)
    rate = float(fitted.params["smoothing_level"])
    return replace(start, name="Theta", level=fitted.level[-1], level_rate=rate, trend=drift)


def _fit_drift(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    """This has the whole slope, since the other two methods both hold the trend back."""
    is_short = period == 1 and len(values) < _SHORT_SERIES
    if is_short and _autocorrelation(np.diff(values), 1) > _REVERSING_CORRELATION:
        change = (values[-1] - values[0]) / (len(values) - 1)
        return replace(start, name="drift", level=values[-1], trend=change)
    theta = _fit_theta(values, period, start)
    return replace(theta, name="drift", trend=2 * theta.trend)


def _fit_damped(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    has_relative_errors = values.min() > _MULTIPLICATIVE_ERROR_FLOOR * values.mean() > 0
    season_kind = "mul" if start.multiplies else "add"
    model = ETSModel(
        values,
        error="mul" if has_relative_errors else "add",
        trend="add",
        damped_trend=True,
        seasonal=season_kind if period > 1 else None,
        seasonal_periods=period if period > 1 else None,
        initialization_method="estimated" if period <= _LONGEST_ESTIMATED_SEASON else "heuristic",
    )
    numbers = model.fit(disp=False, return_params=True, maxiter=_MOST_ITERATIONS)
    found = dict(zip(model.param_names, numbers.tolist(), strict=True))
    _, states = model.smooth(numbers, return_raw=True)
    rate = found["smoothing_level"]
    if period > 1:
        season = _index_by_step(states[-period:, -1], start.step)
        start = replace(start, season=season, season_rate=found["smoothing_seasonal"] / (1 - rate))
    return replace(
        start,
        name="damped smoothing",
        level=states[-1, 0],
        level_rate=rate,
        trend=states[-1, 1],
        trend_rate=found["smoothing_trend"] / rate,
        damping=found["damping_trend"],
    )


def _fill_recent_values(values: np.ndarray, period: int) -> np.ndarray:
    """Returns the values to fit to. A gap gets the last cycle's value, or else a straight line."""
    seen = np.flatnonzero(~np.isnan(values))
    count = max(_FITTED_VALUES, _FITTED_CYCLES * period)
    recent = pd.Series(values[seen[0] : seen[-1] + 1][-count:])
    filled = recent.groupby(recent.index % period).ffill()
    return filled.interpolate(limit_direction="both").to_numpy()


def _fit_trend_methods(values: np.ndarray, period: int, last_value: Smoother) -> list[Smoother]:
    is_positive = values.min() > _MULTIPLICATIVE_SEASON_FLOOR * values.mean() > 0
    start = replace(last_value, multiplies=bool(period > 1 and is_positive))
    methods = [_fit_theta, _fit_damped, _fit_drift]
    if len(values) < _LEAST_DAMPED_VALUES:
        methods.remove(_fit_damped)
    fitted = []
    for method in methods:
        try:
            fitted.append(method(values, period, start))
        except (ValueError, np.linalg.LinAlgError):
            continue  # The other methods, or the last value, stand in and are named.
    return fitted


def fit_smoothers(values: np.ndarray, first: int, period: int) -> list[Smoother]:
    """Returns the methods that suit a series, to be averaged. It needs one observed value."""
    seen = np.flatnonzero(~np.isnan(values))
    step = first + int(seen[-1])
    last = float(values[seen[-1]])
    last_value = Smoother("the last value", step, last, level=last, level_rate=1.0)
    recent = _fill_recent_values(values, period)
    if len(seen) < LEAST_VALUES or np.ptp(recent) == 0:
        return [last_value]
    if 1 < period <= len(recent) // 2 and np.array_equal(recent[period:], recent[:-period]):
        season = _index_by_step(recent[-period:], step)
        repeat = Smoother(EXACT_REPEAT, step, last, level=0.0, level_rate=0.0)
        return [replace(repeat, season=season, season_rate=1.0)]

    unit = float(np.abs(recent).max()) / _FITTED_SIZE
    recent = recent / unit
    # A search that stops early still has a usable result. statsmodels overrides any filter.
    with warnings.catch_warnings(record=True, action="ignore"), np.errstate(all="ignore"):
        if not is_seasonal(recent, period):
            if values[seen].min() == 0 and np.mean(recent == 0) > INTERMITTENT_ZEROS:
                rate = max(_LEAST_DEMAND_RATE, 1 / len(recent))
                level = unit * pd.Series(recent).ewm(alpha=rate).mean().iloc[-1]
                return [replace(last_value, name=DEMAND_RATE, level=level, level_rate=rate)]
            if is_random_walk(recent, period):
                return [replace(last_value, name=RANDOM_WALK)]
            period = 1
        fitted = [found.scale(unit) for found in _fit_trend_methods(recent, period, last_value)]
    return [smoother for smoother in fitted if smoother.is_finite()] or [last_value]
