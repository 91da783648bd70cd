"""Exponential smoothing and Theta. statsmodels fits them.

Both are then a few plain numbers and one recursion, so a saved model never depends on that library.
"""

import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

DEMAND_RATE, RANDOM_WALK = "the rate of demand", "a random walk"
EXACT_REPEAT = "an exact repeat"
_FITTED_VALUES = 600
_LONGEST_PERIOD = 400
_RUN_IN = 1000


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

    def _without(self, value: float, season: float) -> float:
        return (value / season if season > 0 else value) if self.multiplies else value - season

    def forecasts(
        self, values: np.ndarray, first: int, origins: np.ndarray, horizon: int
    ) -> np.ndarray:
        """(origins, horizon). `values` begin at step `first`; an origin counts the values seen."""
        period, level, trend = len(self.season), self.level, self.trend
        begin = self.step + 1 - first
        if not (0 < begin <= origins.min() and np.isclose(values[begin - 1], self.value, 1e-9, 0)):
            # Other data than it was fitted on: it finds their level afresh.
            begin = max(0, int(origins.min()) - _RUN_IN)
            start = next((n for n in range(begin, len(values)) if values[n] == values[n]), None)
            if start is not None:
                level = self._without(values[start], self.season[(first + start) % period]) - trend
        seasons = [self.season[(first + begin + n) % period] for n in range(period)]
        levels, trends = [level], [trend]
        for n, value in enumerate(values[begin : origins.max()].tolist()):
            season, trend = seasons[n], self.damping * trend
            level += trend
            if value == value:
                change = self.level_rate * (self._without(value, season) - level)
                level, trend = level + change, trend + self.trend_rate * change
                if level > 0 or not self.multiplies:
                    season += self.season_rate * (self._without(value, level) - season)
            seasons.append(season)
            levels.append(level)
            trends.append(trend)
        places, ahead = (origins - begin)[:, None], np.arange(horizon)
        reach = np.cumsum(self.damping ** (ahead + 1.0))
        line = np.array(levels)[places] + reach * np.array(trends)[places]
        shape = np.array(seasons)[places + ahead % period]
        return line * shape if self.multiplies else line + shape


def _correlation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1))


def _by_step(latest: np.ndarray, step: int) -> list[float]:
    """One period of values that ends at `step`, indexed by step modulo the period."""
    return np.roll(latest, (step + 1) % len(latest)).tolist()


def is_seasonal(values: np.ndarray, period: int) -> bool:
    """Whether the changes differ by their place in the period, by an F-test."""
    from scipy.stats import f_oneway

    if not 1 < period <= min(len(values) // 2, _LONGEST_PERIOD) or np.ptp(values) == 0:
        return False
    changes = np.diff(np.log(values) if values.min() > 0 else values)
    chance = f_oneway(*(changes[phase::period] for phase in range(period))).pvalue
    return bool(chance < (0.01 if len(values) < 20 * period else 1e-4))


def best_period(values: np.ndarray, periods: list[int]) -> int:
    """The first, unless a longer one clearly repeats better, as a week may beside a day."""
    recent = pd.Series(values[-4 * _FITTED_VALUES :])
    longer = [p for p in periods if periods[0] < p <= min(_LONGEST_PERIOD, len(recent) // 4)]
    errors = {p: recent.diff(p).abs().mean() for p in (periods[0], *longer)}
    return next((p for p in longer if errors[p] < 0.8 * errors[periods[0]]), periods[0])


def _is_random_walk(values: np.ndarray, period: int) -> bool:
    """Its changes have no memory, and a drift too weak to count on."""
    changes = np.diff(np.log(values) if values.min() > 0 else values)
    if len(changes) < 100 or abs(changes.mean()) > 0.2 * changes.std():
        return False
    if 1 < period < len(values) // 2:  # a smooth cycle hides among the steps, but comes back
        whole, half = (np.abs(values[n:] - values[:-n]).mean() for n in (period, period // 2))
        if whole < half:
            return False
    return all(abs(_correlation(changes, lag)) < 0.2 for lag in (1, 2, 3))


def _theta(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    """Simple smoothing with half the slope of the straight line, on a fixed season."""
    from statsmodels.tsa.holtwinters import SimpleExpSmoothing
    from statsmodels.tsa.seasonal import seasonal_decompose

    if period > 1:
        kind = "multiplicative" if start.multiplies else "additive"
        season = seasonal_decompose(values, kind, period=period).seasonal
        values = values / season if start.multiplies else values - season
        start = replace(start, season=_by_step(season[-period:], start.step))
    drift = np.polyfit(np.arange(len(values)), values, 1)[0] / 2
    line = drift * np.arange(1 - len(values), 1)
    fitted = SimpleExpSmoothing(values - line, initialization_method="estimated")
    fitted = fitted.fit(use_brute=False)
    rate = float(fitted.params["smoothing_level"])
    return replace(start, name="Theta", level=fitted.level[-1], level_rate=rate, trend=drift)


def _drift(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    """The whole slope, since the other two methods both hold the trend back."""
    if period == 1 and len(values) < 60 and _correlation(np.diff(values), 1) > -0.3:
        change = (values[-1] - values[0]) / (len(values) - 1)
        return replace(start, name="drift", level=values[-1], trend=change)
    theta = _theta(values, period, start)
    return replace(theta, name="drift", trend=2 * theta.trend)


def _damped(values: np.ndarray, period: int, start: Smoother) -> Smoother:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    kind = "mul" if start.multiplies else "add"
    model = ETSModel(
        values,
        error="mul" if values.min() > 0.1 * values.mean() > 0 else "add",
        trend="add",
        damped_trend=True,
        seasonal=kind if period > 1 else None,
        seasonal_periods=period if period > 1 else None,
        initialization_method="estimated" if period <= 12 else "heuristic",
    )
    numbers = model.fit(disp=False, return_params=True, maxiter=60)
    found = dict(zip(model.param_names, numbers.tolist(), strict=True))
    states, rate = model.smooth(numbers, return_raw=True)[1], found["smoothing_level"]
    if period > 1:
        season = _by_step(states[-period:, -1], start.step)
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


def _in_units(found: Smoother, unit: float) -> Smoother:
    season = found.season if found.multiplies else [unit * s for s in found.season]
    return replace(found, level=unit * found.level, trend=unit * found.trend, season=season)


def fit_smoothers(values: np.ndarray, first: int, period: int) -> list[Smoother]:
    """The methods that suit a series, to be averaged. It needs one observed value."""
    seen = np.flatnonzero(~np.isnan(values))
    last, observed = float(values[seen[-1]]), values[seen]
    flat = Smoother("the last value", first + int(seen[-1]), last, last, 1.0)
    frame = pd.Series(values[seen[0] : seen[-1] + 1][-max(_FITTED_VALUES, 6 * period) :])
    recent = (
        frame.groupby(frame.index % period).ffill().interpolate(limit_direction="both").to_numpy()
    )
    if len(seen) < 3 or np.ptp(recent) == 0:
        return [flat]
    if 1 < period <= len(recent) // 2 and np.array_equal(recent[period:], recent[:-period]):
        season = _by_step(recent[-period:], flat.step)
        return [Smoother(EXACT_REPEAT, flat.step, last, 0.0, 0.0, season=season, season_rate=1.0)]
    unit = float(np.abs(recent).max()) / 100
    recent = recent / unit
    # A search that stops early still has a usable result. statsmodels overrides any filter.
    with warnings.catch_warnings(record=True, action="ignore"), np.errstate(all="ignore"):
        cycle, period = period, period if is_seasonal(recent, period) else 1
        if period == 1 and observed.min() == 0 and np.mean(recent == 0) > 0.4:
            rate = max(0.01, 1 / len(recent))
            level = unit * pd.Series(recent).ewm(alpha=rate).mean().iloc[-1]
            return [replace(flat, name=DEMAND_RATE, level=level, level_rate=rate)]
        if period == 1 and _is_random_walk(recent, cycle):
            return [replace(flat, name=RANDOM_WALK)]
        start = replace(
            flat, multiplies=bool(period > 1 and recent.min() > 0.05 * recent.mean() > 0)
        )
        fitted = []
        for method in (_theta, _damped, _drift) if len(recent) >= 8 else (_theta, _drift):
            try:
                fitted.append(_in_units(method(recent, period, start), unit))
            except (ValueError, np.linalg.LinAlgError):
                continue  # the other method, or the last value, stands in and is named
    return [s for s in fitted if math.isfinite(s.level + s.trend + sum(s.season))] or [flat]
