"""What is known ahead: a curve for each covariate, the calendar, and the yearly pattern.

They are taken off a series before the model sees it, and added to its forecast.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kanops.forecast.pipeline.calendar_effects import (
    Calendar,
    CalendarEffects,
    fit_calendar_effects,
)

# A date's slot in the year is 31 (month - 1) + day - 1, so that leap years move no date.
SLOTS_PER_MONTH = 31
_SLOTS = 12 * SLOTS_PER_MONTH
_DAYS_PER_YEAR = 365.25
_TWO_YEARS = 729  # This many days lie between the first and the last of two whole years.

_LEAST_VALUES = 12  # Fewer could not tell an effect from the noise.
_LEVEL_STEPS = 28  # The level is the mean of whole cycles that cover at least so many steps.
_LEAST_CYCLES = 3  # With fewer, the season's mean would swallow the effects.

# A covariate's curve has a knot for every so many values, up to a shape that still reads easily.
_VALUES_PER_KNOT = 30
_MOST_KNOTS = 6
_RIDGE = 1e-3
_CHANCE_EVIDENCE = 2  # As in AIC, each coefficient must bring twice what noise would.

_HARMONICS = 6  # The shortest wave of the yearly pattern is two months long.
_NEARLY_A_YEAR = 0.05  # So much of a year may be missing from the last one.
# The pattern must cut the error on held-out years to this share, less one part in their number.
_YEARLY_ERROR_SHARE = 0.9

_STANDARD_DEVIATIONS_PER_MAD = 1.5
# A date that was seen n times must always stand out by 1 + this / n standard deviations.
_SPECIAL_DATE_MARGIN = 6


class Known(NamedTuple):
    """What is known ahead of consecutive steps."""

    covariates: dict[str, np.ndarray]
    calendar: Calendar | None  # for steps of a day or less
    days: np.ndarray | None  # since 1970, for daily data


@dataclass(frozen=True)
class Effects:
    curves: dict[str, list[list[float]]] = field(default_factory=dict)  # knots, and values there
    holidays: dict[str, float] = field(default_factory=dict)  # Only format 2 has these.
    yearly: list[float] = field(default_factory=list)  # by slot in the year
    calendar: CalendarEffects | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Effects":
        calendar = saved.get("calendar") and CalendarEffects(**saved["calendar"])
        return cls(saved["curves"], saved["holidays"], saved["yearly"], calendar)

    def curve_parts(self, known: Known) -> dict[str, np.ndarray]:
        return {
            f"effect of {name}": np.interp(known.covariates[name], knots, values)
            for name, (knots, values) in self.curves.items()
        }

    def fixed_parts(self, known: Known) -> dict[str, np.ndarray]:
        """Returns those that do not depend on the series' values."""
        found = self.curve_parts(known)
        if self.holidays and known.calendar is not None:
            names = pd.Series(known.calendar.holidays)
            found["holidays"] = names.map(self.holidays).fillna(0).to_numpy()
        if self.yearly and known.days is not None:
            found["yearly pattern"] = np.array(self.yearly)[_year_slots(known.days)]
        return found


def list_holidays(country: str, first_year: int, last_year: int) -> dict[str, str]:
    """Returns names by ISO date. `country` is a code such as DE, or DE-BY with its region."""
    import holidays

    code, _, region = country.upper().partition("-")
    try:
        found = holidays.country_holidays(code, region or None, range(first_year, last_year + 1))
    except NotImplementedError as error:
        raise ValueError(f"--country takes an ISO code such as US, GB or DE-BY: {error}") from error
    return {day.isoformat(): name for day, name in found.items()}


def _year_slots(days: np.ndarray) -> np.ndarray:
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    return np.asarray(SLOTS_PER_MONTH * (dates.month - 1) + dates.day - 1)


def _remove_level_and_season(table: pd.DataFrame, period: int, average: str) -> pd.DataFrame:
    cycles = max(2, math.ceil(_LEVEL_STEPS / period))
    table = table - table.rolling(cycles * period, center=True, min_periods=1).agg(average)
    if 1 < period <= len(table) // _LEAST_CYCLES:
        table = table - table.groupby(table.index % period).transform(average)
    return table


def _regress(values: np.ndarray, blocks: list[np.ndarray], period: int) -> list[np.ndarray]:
    """Returns each block's coefficients, shrunk by how little they stand out from the noise."""
    if not blocks:
        return []
    frame = pd.DataFrame(np.column_stack([values, *blocks]))
    frame = _remove_level_and_season(frame.where(frame[0].notna()), period, "mean")
    table = frame.dropna().to_numpy()

    # Errors with a memory would make any slow covariate look useful. Cochrane-Orcutt removes it.
    autocorrelation = 0.0
    for _ in range(2):
        whitened = table[1:] - autocorrelation * table[:-1]
        y, x = whitened[:, 0], whitened[:, 1:]
        gram = x.T @ x + _RIDGE * np.eye(x.shape[1])
        coefficients = np.linalg.solve(gram, x.T @ y)
        errors = table[:, 0] - table[:, 1:] @ coefficients
        autocorrelation = float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors or 1), 0, 1))
    variance = np.sum((y - x @ coefficients) ** 2) / max(1, len(y) - len(coefficients))
    covariance = variance * np.linalg.inv(gram)

    shrunk = []
    block_ends = np.cumsum([block.shape[1] for block in blocks])
    for columns in np.split(np.arange(len(coefficients)), block_ends[:-1]):
        own = coefficients[columns]
        evidence = own @ np.linalg.pinv(covariance[np.ix_(columns, columns)]) @ own
        if evidence:
            own = own * max(0, 1 - _CHANCE_EVIDENCE * len(own) / evidence)
        shrunk.append(own)
    return shrunk


def _fit_yearly_waves(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Returns a few harmonics by slot, if those of the other years predict each year."""
    seen = ~np.isnan(values)
    days = days[seen]
    years = (days - days[0]) / _DAYS_PER_YEAR
    year_count = int(years[-1] + _NEARLY_A_YEAR)
    angles = 2 * np.pi / _SLOTS * np.outer(np.arange(_SLOTS), np.arange(1, _HARMONICS + 1))
    waves = np.hstack([np.cos(angles), np.sin(angles)])

    # A trend that bends once a year is taken off the values and the waves alike.
    knots = np.linspace(0, years[-1], year_count + 1)
    trend = np.column_stack([np.interp(years, knots, row) for row in np.eye(year_count + 1)])
    table = np.column_stack([values[seen], waves[_year_slots(days)]])
    table -= trend @ np.linalg.lstsq(trend, table, rcond=None)[0]
    y, x = table[:, 0], table[:, 1:]

    year_of_row = np.minimum(years.astype(int), year_count - 1)
    held_out_error = 0.0
    for year in range(year_count):
        held = year_of_row == year
        amplitudes = np.linalg.lstsq(x[~held], y[~held], rcond=None)[0]
        held_out_error += np.sum((y[held] - x[held] @ amplitudes) ** 2)
    if not held_out_error < (_YEARLY_ERROR_SHARE - 1 / year_count) * np.sum(y**2):
        return np.zeros(_SLOTS)
    return waves @ np.linalg.lstsq(x, y, rcond=None)[0]


def _fit_special_dates(values: np.ndarray, days: np.ndarray, period: int) -> np.ndarray:
    """Returns, by slot, the effect of the dates that stood out the same way in every year."""
    rest = _remove_level_and_season(pd.DataFrame(values), period, "median")[0]
    noise = _STANDARD_DEVIATIONS_PER_MAD * rest.abs().median()
    by_slot = rest.groupby(_year_slots(days))
    weakest = np.maximum(by_slot.min(), -by_slot.max())
    needed = noise * (1 + _SPECIAL_DATE_MARGIN / by_slot.count())
    is_special = (by_slot.count() > 1) & (weakest > needed) & (noise > 0)
    return by_slot.mean().where(is_special, 0).reindex(range(_SLOTS), fill_value=0).to_numpy()


def _choose_knots(x: np.ndarray) -> np.ndarray:
    count = min(_MOST_KNOTS, max(2, len(x) // _VALUES_PER_KNOT))
    distinct = np.unique(x)
    if len(distinct) <= count:
        return distinct
    return np.unique(np.quantile(x, np.linspace(0, 1, count)))


def _repeats(x: np.ndarray, period: int) -> bool:
    """A covariate such as "is a weekend" is the season under another name, and has no curve."""
    return len(x) >= _LEAST_CYCLES * period and np.allclose(x[period:], x[:-period], 1e-6, 0)


def _fit_curves(
    values: np.ndarray, covariates: dict[str, np.ndarray], period: int
) -> dict[str, list[list[float]]]:
    """A curve is a sum of ramps, one from each knot to the next."""
    seen = ~np.isnan(values)
    if seen.sum() < _LEAST_VALUES:
        return {}
    unit = np.abs(values[seen]).max() or 1
    knots_of = {name: _choose_knots(x[seen]) for name, x in covariates.items()}
    knots_of = {
        name: knots
        for name, knots in knots_of.items()
        if len(knots) > 1 and not _repeats(covariates[name], period)
    }
    blocks = [
        ((covariates[name][:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
        for name, knots in knots_of.items()
    ]
    curves = {}
    rises = _regress(values / unit, blocks, period)
    for (name, knots), own in zip(knots_of.items(), rises, strict=True):
        curve = unit * np.append(0, np.cumsum(own))
        curve -= np.interp(np.median(covariates[name][seen]), knots, curve)
        curves[name] = [knots.tolist(), curve.tolist()]
    return curves


def _fit_yearly(values: np.ndarray, days: np.ndarray, period: int) -> list[float]:
    unit = np.nanmax(np.abs(values)) or 1
    special = _fit_special_dates(values / unit, days, period)
    yearly = special + _fit_yearly_waves(values / unit - special[_year_slots(days)], days)
    return (unit * yearly).tolist() if yearly.any() else []


def fit_effects(values: np.ndarray, known: Known, period: int) -> Effects:
    """Fits each kind to what the ones before it have left."""
    seen = ~np.isnan(values)
    if seen.sum() < _LEAST_VALUES or np.ptp(values[seen]) == 0:
        return Effects()
    is_relative = bool(values[seen].min() >= 0)
    calendar = known.calendar
    is_ordinary = np.ones(len(values), bool)
    if calendar is not None and calendar.holidays is not None:
        is_ordinary = calendar.holidays == ""
    effects = Effects(_fit_curves(np.where(is_ordinary, values, np.nan), known.covariates, period))
    values = values - sum(effects.curve_parts(known).values())

    if calendar is not None:
        ordinary = pd.DataFrame(np.where(is_ordinary, values, np.nan))
        rest = _remove_level_and_season(ordinary, calendar.week, "mean")[0].to_numpy()
        if found := fit_calendar_effects(values, rest, calendar, is_relative):
            effects = replace(effects, calendar=found)
            values = values - sum(found.parts(values, calendar)[0].values())
    if known.days is not None and np.ptp(known.days[seen]) >= _TWO_YEARS:
        effects = replace(effects, yearly=_fit_yearly(values, known.days, period))
    return effects
