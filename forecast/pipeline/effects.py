"""What is known ahead: a curve for each covariate, each holiday's effect, and the yearly pattern.

They are taken off a series before the model sees it, and added to its forecast.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

_DATES = 12 * 31
_LEAST_VALUES = 12
_HARMONICS = 6


class Known(NamedTuple):
    """For some steps."""

    covariates: dict[str, np.ndarray]
    holidays: np.ndarray | None  # names, or ""
    days: np.ndarray | None  # since 1970, for daily data


def holidays_of(country: str, first_year: int, last_year: int) -> dict[str, str]:
    """Names by ISO date. `country` is a code such as DE, or DE-BY with its region."""
    import holidays

    code, _, region = country.upper().partition("-")
    try:
        found = holidays.country_holidays(code, region or None, range(first_year, last_year + 1))
    except NotImplementedError as error:
        raise ValueError(f"--country takes an ISO code such as US, GB or DE-BY: {error}") from error
    return {day.isoformat(): name for day, name in found.items()}


def _dates(days: np.ndarray) -> np.ndarray:
    index = pd.DatetimeIndex(days.astype("datetime64[D]"))
    return np.asarray(31 * (index.month - 1) + index.day - 1)


@dataclass(frozen=True)
class Effects:
    curves: dict[str, list[list[float]]] = field(default_factory=dict)  # knots, and values there
    holidays: dict[str, float] = field(default_factory=dict)
    yearly: list[float] = field(default_factory=list)  # by 31 (month - 1) + day - 1

    def parts(self, known: Known) -> dict[str, np.ndarray]:
        found = {
            f"effect of {name}": np.interp(known.covariates[name], knots, values)
            for name, (knots, values) in self.curves.items()
        }
        if self.holidays and known.holidays is not None:
            found["holidays"] = pd.Series(known.holidays).map(self.holidays).fillna(0).to_numpy()
        if self.yearly and known.days is not None:
            found["yearly pattern"] = np.array(self.yearly)[_dates(known.days)]
        return found


def _local(table: pd.DataFrame, period: int, how: str = "mean") -> pd.DataFrame:
    """Without the level of the weeks around, and without the season."""
    width = period * -(-28 // period) if period < 28 else 2 * period
    table = table - table.rolling(width, center=True, min_periods=1).agg(how)
    if 1 < period <= len(table) // 3:
        table = table - table.groupby(table.index % period).transform(how)
    return table


def _regression(values: np.ndarray, blocks: list[np.ndarray], period: int) -> list[np.ndarray]:
    """Each block's coefficients, shrunk by how little they stand out from the noise."""
    table = pd.DataFrame(np.column_stack([values, *blocks]))
    table = _local(table.where(table[0].notna()), period).dropna().to_numpy()
    memory = 0.0
    for _ in range(2):  # errors with a memory would make any slow covariate look useful
        rows = table[1:] - memory * table[:-1]
        gram = rows[:, 1:].T @ rows[:, 1:] + 1e-3 * np.eye(rows.shape[1] - 1)
        found = np.linalg.solve(gram, rows[:, 1:].T @ rows[:, 0])
        errors = table[:, 0] - table[:, 1:] @ found
        memory = float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors or 1), 0, 1))
    noise = np.sum((rows[:, 0] - rows[:, 1:] @ found) ** 2) / max(1, len(rows) - len(found))
    covariance, shrunk = noise * np.linalg.inv(gram), []
    for own in np.split(np.arange(len(found)), np.cumsum([b.shape[1] for b in blocks])[:-1]):
        evidence = found[own] @ np.linalg.pinv(covariance[np.ix_(own, own)]) @ found[own]
        shrunk.append(found[own] * (max(0, 1 - 2 * len(own) / evidence) if evidence else 1))
    return shrunk


def _slow_year(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """A few harmonics, if those of the other years predict each year."""
    seen = ~np.isnan(values)
    years, y = (days[seen] - days[seen][0]) / 365.25, values[seen]
    count = int(years[-1] + 0.05)
    knots = np.linspace(0, years[-1], count + 1)
    trend = np.column_stack([np.interp(years, knots, row) for row in np.eye(count + 1)])
    turns = 2 * np.pi / _DATES * np.outer(np.arange(_DATES), np.arange(1, _HARMONICS + 1))
    waves = np.hstack([np.cos(turns), np.sin(turns)])
    both = np.column_stack([y, waves[_dates(days[seen])]])
    both -= trend @ np.linalg.lstsq(trend, both, rcond=None)[0]
    year, missed = np.minimum(years.astype(int), count - 1), 0.0
    for held in (year == n for n in range(count)):
        others = np.linalg.lstsq(both[~held, 1:], both[~held, 0], rcond=None)[0]
        missed += np.sum((both[held, 0] - both[held, 1:] @ others) ** 2)
    if not missed < (0.9 - 1 / count) * np.sum(both[:, 0] ** 2):
        return np.zeros(_DATES)
    return waves @ np.linalg.lstsq(both[:, 1:], both[:, 0], rcond=None)[0]


def _special_dates(values: np.ndarray, days: np.ndarray, period: int) -> np.ndarray:
    """Those that stood out the same way in every year."""
    rest = _local(pd.DataFrame(values), period, "median")[0]
    noise, by_date = 1.5 * rest.abs().median(), rest.groupby(_dates(days))
    least = np.maximum(by_date.min(), -by_date.max())
    clear = (by_date.count() > 1) & (least > noise * (1 + 6 / by_date.count())) & (noise > 0)
    return by_date.mean().where(clear, 0).reindex(range(_DATES), fill_value=0).to_numpy()


def _knots(x: np.ndarray) -> np.ndarray:
    most, distinct = min(6, max(2, len(x) // 30)), np.unique(x)
    return distinct if len(distinct) <= most else np.unique(np.quantile(x, np.linspace(0, 1, most)))


def fit_effects(values: np.ndarray, known: Known, period: int) -> Effects:
    seen = ~np.isnan(values)
    if seen.sum() < _LEAST_VALUES or np.ptp(values[seen]) == 0:
        return Effects()
    unit = np.abs(values[seen]).max()
    values, effects = values / unit, Effects()
    knots = {n: k for n, x in known.covariates.items() if len(k := _knots(x[seen])) > 1}
    blocks = [
        ((known.covariates[name][:, None] - k[:-1]) / np.diff(k)).clip(0, 1)
        for name, k in knots.items()
    ]
    names = [] if known.holidays is None else sorted(set(known.holidays[seen]) - {""})
    blocks += [1.0 * (np.asarray(known.holidays) == name)[:, None] for name in names]
    found = _regression(values, blocks, period) if blocks else []
    for (name, k), rises in zip(knots.items(), found, strict=False):
        curve = unit * np.append(0, np.cumsum(rises))
        curve -= np.interp(np.median(known.covariates[name][seen]), k, curve)
        effects.curves[name] = [k.tolist(), curve.tolist()]
    effects.holidays.update(
        {n: unit * v[0] for n, v in zip(names, found[len(knots) :], strict=True)}
    )
    if known.days is not None and np.ptp(known.days[seen]) >= 729:
        values = values - sum(effects.parts(known).values()) / unit
        sharp = _special_dates(values, known.days, period)
        yearly = sharp + _slow_year(values - sharp[_dates(known.days)], known.days)
        effects.yearly.extend((unit * yearly).tolist() if yearly.any() else [])
    return effects
