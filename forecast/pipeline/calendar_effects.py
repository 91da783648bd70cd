"""Holidays and days of the month. They change what would have been usual on that weekday."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

ANY_HOLIDAY = "any holiday"  # Its effect also serves a holiday that the past did not have.
_NAME_SEPARATOR = "; "  # The holidays package joins the names of one date so.
_USUAL_WEEKS = 3  # The median of so many ignores one odd week, and still follows the level.
_LEAST_RIDGE = 1e-6  # With no noise, a holiday that was seen once would leave the fit singular.

# So many days of a month are counted from its end, and take the last slots.
DAYS_FROM_END = 3
MONTH_SLOTS = 31
_LEAST_MONTHS = 4
# One day of 31 must stand out by so many standard errors. If the median day stands out by the
# second number, then all of them count.
_LONE_DAY_ERRORS = 3.5
_WHOLE_MONTH_ERRORS = 1.4


class Calendar(NamedTuple):
    """The calendar of consecutive steps."""

    week: int  # its steps
    since_sunday: np.ndarray  # the steps since the same time on Sunday, or 0 if that is closed
    holidays: np.ndarray | None  # names, or ""
    month_slots: np.ndarray | None  # for daily data


def find_month_slots(days: np.ndarray, weekdays_only: bool) -> np.ndarray:
    """Numbers each day in its month, from 0. In a series of weekdays, only those count."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    counted = "Mon Tue Wed Thu Fri" if weekdays_only else "Mon Tue Wed Thu Fri Sat Sun"
    before = np.busday_count(months.astype("datetime64[D]"), dates, counted)
    left = np.busday_count(dates, (months + 1).astype("datetime64[D]"), counted)
    return np.where(left <= DAYS_FROM_END, MONTH_SLOTS - left, before)


def _find_usual_values(values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Returns the median of the same step in the last few weeks that were no holidays."""
    if calendar.holidays is not None:
        values = np.where(calendar.holidays == "", values, np.nan)
    weeks = np.append(values, np.full(-len(values) % calendar.week, np.nan))
    table = pd.DataFrame(weeks.reshape(-1, calendar.week))
    medians = table.rolling(_USUAL_WEEKS, min_periods=1).median().where(table.notna())
    return medians.shift().ffill().bfill().fillna(0).to_numpy().ravel()[: len(values)]


def _holiday_shapes(usual: np.ndarray, calendar: Calendar, unit: float | None) -> np.ndarray:
    """Returns (steps, 2): a holiday may move the day as a whole, and make it like a Sunday."""
    rows = np.arange(len(usual)) - calendar.since_sunday
    sunday = usual[np.where(rows < 0, rows + calendar.week, rows).clip(0, len(usual) - 1)]
    return np.column_stack([usual if unit is None else np.full(len(usual), unit), sunday - usual])


@dataclass(frozen=True)
class CalendarEffects:
    unit: float | None  # None makes them shares of the usual value. That needs a positive series.
    holidays: dict[str, list[float]]  # each one's two factors, as in `_holiday_shapes`
    month_days: list[float]  # by slot in the month

    def parts(
        self, values: np.ndarray, calendar: Calendar
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Returns the effects on the values, which are NaN in the future, and the usual values."""
        usual = _find_usual_values(values, calendar)
        shapes = _holiday_shapes(usual, calendar, self.unit)
        parts = {}
        is_ordinary = np.ones(len(values), bool)
        if self.holidays and calendar.holidays is not None:
            is_ordinary = calendar.holidays == ""
            parts["holidays"] = np.zeros(len(values))
            for names in np.unique(calendar.holidays[~is_ordinary]):
                rows = calendar.holidays == names
                parts["holidays"][rows] = self._strongest_effect(names, shapes[rows])
        if self.month_days and calendar.month_slots is not None:
            factors = np.array(self.month_days)[calendar.month_slots]
            parts["day of the month"] = np.where(is_ordinary, factors * shapes[:, 0], 0)
        return parts, usual

    def _strongest_effect(self, names: str, shapes: np.ndarray) -> np.ndarray:
        """A shop does not close twice for two holidays on one date."""
        known = [name for name in names.split(_NAME_SEPARATOR) if name in self.holidays]
        effects = [shapes @ self.holidays[name] for name in known or [ANY_HOLIDAY]]
        return max(effects, key=lambda effect: np.abs(effect).sum())


def _shrink_regression(x: np.ndarray, y: np.ndarray, signal: float, noise: float) -> np.ndarray:
    """This is a ridge regression, for effects and errors of these variances."""
    if signal <= 0:
        return np.zeros(x.shape[1])
    ridge = max(noise / signal, _LEAST_RIDGE) * np.eye(x.shape[1])
    return np.linalg.solve(x.T @ x + ridge, x.T @ y)


def _fit_holidays(
    values: np.ndarray, calendar: Calendar, is_relative: bool
) -> dict[str, list[float]]:
    """Fits what all holidays share, and then how each differs, as far as the data show it."""
    assert calendar.holidays is not None
    usual = _find_usual_values(values, calendar)
    level = np.ones(len(values))
    if is_relative:
        level = pd.Series(usual).rolling(calendar.week, min_periods=1).mean().to_numpy()
    # The first week has no weeks before it to say what is usual.
    seen = ~np.isnan(values) & (level > 0) & (np.arange(len(values)) >= calendar.week)
    names = calendar.holidays[seen]
    is_holiday = names != ""
    if not is_holiday.any() or is_holiday.all():
        return {}
    y = (values - usual)[seen] / level[seen]
    x = _holiday_shapes(usual, calendar, None if is_relative else 1.0)[seen] / level[seen, None]
    noise = float(np.mean(y[~is_holiday] ** 2))
    x, y, names = x[is_holiday], y[is_holiday], names[is_holiday]
    day_noise = noise * max(1, calendar.week / 7)  # The steps of one day err together.
    shared = _shrink_regression(x, y, float(np.mean(y**2)) - noise, day_noise)
    rest = y - x @ shared
    factors = {ANY_HOLIDAY: shared.tolist()}
    split_names = [text.split(_NAME_SEPARATOR) for text in names]
    for name in sorted({name for own in split_names for name in own}):
        rows = np.array([own == [name] for own in split_names])
        if not rows.any():  # It has only ever shared its date.
            rows = np.array([name in own for own in split_names])
        signal = max(np.mean(rest**2), np.mean(rest[rows] ** 2)) - noise
        own = _shrink_regression(x[rows], rest[rows], float(signal), day_noise)
        factors[name] = (shared + own).tolist()
    return factors


def _fit_month_days(
    values: np.ndarray, rest: np.ndarray, slots: np.ndarray, is_relative: bool
) -> list[float]:
    sizes = values - rest if is_relative else np.ones(len(values))
    seen = ~np.isnan(rest) & (sizes > 0)
    table = pd.DataFrame({"rest": rest, "size": sizes, "slot": slots})[seen]
    totals = table.groupby("slot").sum()
    counts = table.groupby("slot").size()
    if not len(table) or counts.median() < _LEAST_MONTHS:
        return []
    effects = totals["rest"] / totals["size"]
    table["square"] = (table["rest"] - table["slot"].map(effects) * table["size"]) ** 2
    # A day's own scatter counts too, so that New Year's Day does not pass for every first.
    variances = np.maximum(table.groupby("slot")["square"].mean(), table["square"].mean())
    errors = np.sqrt(variances / (counts - 1).clip(lower=1)) * counts / totals["size"]
    scores = (effects.abs() / errors).where(counts >= _LEAST_MONTHS - 1).fillna(0)
    threshold = 1.0 if scores.median() > _WHOLE_MONTH_ERRORS else _LONE_DAY_ERRORS
    shrunk = (effects * (1 - 1 / scores**2)).where(scores > threshold, 0)
    return shrunk.reindex(range(MONTH_SLOTS), fill_value=0).tolist() if shrunk.any() else []


def fit_calendar_effects(
    values: np.ndarray, rest: np.ndarray, calendar: Calendar, is_relative: bool
) -> CalendarEffects | None:
    """`rest` is the values without their level and weekly season, and NaN on holidays."""
    size = float(np.nanmax(np.abs(values))) or 1.0  # Squares of huge values would overflow.
    unit = size * float(np.nanstd(values / size)) or 1.0
    values, rest = values / unit, rest / unit
    holidays = {} if calendar.holidays is None else _fit_holidays(values, calendar, is_relative)
    month_days = []
    if calendar.month_slots is not None:
        month_days = _fit_month_days(values, rest, calendar.month_slots, is_relative)
    if not (holidays or month_days):
        return None
    return CalendarEffects(None if is_relative else unit, holidays, month_days)
