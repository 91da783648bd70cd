"""Columns of dates and times, however they are spelt."""

import re
import zoneinfo
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
YEAR = r"(?:1[7-9]|2[01])\d\d"
_PART = rf"(?:\d{{1,4}}(?:st|nd|rd|th)?|{MONTH})"
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap])?(?:\.?m\.?)?"
)
_DATE = (
    rf"{_PART}[-/.,\s年]+{_PART}[-/.,\s月]+{_PART}日?"
    rf"|\d{{4}}(?:[-/ ]?[qmw]|[-/年])\d\d?月?|q\d[-/ ]\d{{4}}|\d\d?[-/]\d{{4}}"
    rf"|{MONTH}[-/,\s]+\d{{2,4}}|\d{{4}}[-/\s]+{MONTH}|\d{{8}}(?=[t\s]+\d\d?:)"
)
DATE_LIKE = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?(?:(?P<date>{_DATE})|(?=\d\d?:))"
    rf"(?:[t,_\s]*{CLOCK}\s*(?P<zone>z|(?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?|[a-z]{{3,4}})?)?",
    re.IGNORECASE,
)
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_YEARS = (1678, 2261)  # what pandas can hold
_ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}


# English, German, French, Spanish, Portuguese and Italian, without accents.
_MONTH_NAMES = (
    "january januar janvier enero janeiro gennaio janv",
    "february februar fevrier febrero fevereiro febbraio fevr",
    "march marz maerz mars marzo marco mrz",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio juil",
    "august aout agosto",
    "september septembre septiembre setembro settembre sept",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_MONTH_NUMBERS = {
    spelling: n + 1
    for n, names in enumerate(_MONTH_NAMES)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}


_INTERVAL = re.compile(
    r"(.{8,}?)(?: \([A-Z/]+\))?(?: [-–] | to |/(?=\d{4}-))(.+?)(?: \([A-Z/]+\))?"
)


def interval_start(cell: object) -> str | None:
    found = _INTERVAL.fullmatch(cell) if isinstance(cell, str) and len(cell) < 90 else None
    return found[1] if found and all(map(DATE_LIKE.fullmatch, found.groups())) else None


def month_numbers(column: pd.Series) -> pd.Series:
    """NaN where a cell is not a month's name."""
    text = column.astype(str).str.strip(" .").str.lower().str.normalize("NFKD")
    return text.str.replace("[\u0300-\u036f]", "", regex=True).map(_MONTH_NUMBERS).astype(float)


def holds_years(column: pd.Series, whole: bool = True) -> bool:
    text = column.iloc[:: len(column) // 200 + 1].astype(str)
    return bool(text.str.fullmatch(YEAR + (r"(\.0)?" if whole else r"([.,]\d+)?")).mean() > 0.9)


def from_parts(year: pd.Series, month: pd.Series | int, day: pd.Series | int) -> pd.Series:
    """NaT where the parts are no date."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).astype(float)
    valid = (
        parts["year"].between(*_YEARS) & parts["month"].between(1, 12) & parts["day"].between(1, 31)
    )
    return pd.to_datetime(parts[valid].astype(int), errors="coerce").reindex(parts.index)


def _full_year(year: pd.Series) -> pd.Series:
    """Two-digit years run on without a jump, and do not end far in the future."""
    short = np.unique(year[year < 100])
    if not len(short):
        return year
    first = short[(np.diff(short, append=short[0] + 100).argmax() + 1) % len(short)]
    full = 2000 + year + 100 * (year < first)
    return year.where(year >= 100, full - 100 * (full[year < 100].max() > 2068))


def _irregularity(dates: pd.Series) -> float:
    """The share of steps that differ from the usual one, counting all months as alike."""
    days = np.diff(np.unique(dates.dropna())) / np.timedelta64(1, "D")
    steps = np.where(days >= 28, np.round(days / 30.4) * 30, days)
    # Weekends are regular too.
    return (
        float(np.mean((steps != np.median(steps)) & ~((steps <= 4) & (np.median(steps) == 1))))
        if len(steps)
        else 0.0
    )


def _three_part_dates(text: pd.Series, name: str, order: str | None, notes: list[str]) -> pd.Series:
    words = text.str.extract(r"(\d+|[a-z]{3})[a-z]*\W*?[^\da-z]+(\d+|[a-z]{3})[a-z]*[^\da-z]+(\d+)")
    numbers = words.apply(
        lambda c: pd.to_numeric(
            c.map(lambda w: _MONTHS.index(w) + 1 if w in _MONTHS else w), errors="coerce"
        )
    )
    # A four-digit year or a month's name fixes a cell's order, whatever the other cells have.
    fixed = pd.Series(
        np.select(
            [numbers[0] > 999, words[0].isin(_MONTHS), words[1].isin(_MONTHS)],
            ["ymd", "mdy", "dmy"],
            "",
        ),
        text.index,
    )

    def read(usual: str) -> pd.Series:
        places = np.array([_ORDERS[o or usual] for o in fixed]).reshape(-1, 3)
        parts = pd.DataFrame(np.take_along_axis(numbers.to_numpy(float), places, 1), text.index)
        return from_parts(_full_year(parts[0]), parts[1], parts[2])

    if order or (fixed != "").all():
        return read(order or "ymd")
    readings = {o: read(o) for o in ("dmy", "mdy", "ymd")}
    most = max(dates.count() for dates in readings.values())
    possible = {o: dates for o, dates in readings.items() if dates.count() == most}
    chosen = min(possible, key=lambda o: _irregularity(possible[o]))
    for other, dates in possible.items():
        close = _irregularity(dates) == _irregularity(possible[chosen])
        if close and not dates.equals(possible[chosen]) and "ymd" not in (other, chosen):
            example = text[dates != possible[chosen]].iloc[0]
            raise ValueError(
                f"column {name!r}: {example!r} could be day-first or month-first. "
                "Pass --date-order dmy or --date-order mdy"
            )
    reason = ", which spaces them evenly (--date-order overrides that)" if len(possible) > 1 else ""
    notes.append(f"read dates in the order {chosen}{reason}")
    return possible[chosen]


def _period_start(text: str) -> pd.Timestamp:
    """For a year with a month, a quarter or an ISO week."""
    month = next((n + 1 for n, name in enumerate(_MONTHS) if name in text), None)
    digits = sorted(re.findall(r"\d+", text), key=len)
    year = int(digits[-1])
    if "w" in text:
        return pd.Timestamp.fromisocalendar(year, int(digits[0]), 1)
    month = month or (3 * int(digits[0]) - 2 if "q" in text else int(digits[0]))
    return pd.Timestamp(year, month, 1).as_unit("ns")


def _dates(text: pd.Series, name: str, order: str | None, notes: list[str]) -> pd.Series:
    codes, distinct = pd.factorize(text.fillna(""))
    cells = pd.Series(distinct).str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    three = cells.str.count(rf"\d+|{MONTH}") == 3
    dates = pd.Series(pd.NaT, cells.index, dtype="datetime64[ns]")
    if three.any():
        dates[three] = _three_part_dates(cells[three], name, order, notes)
    periods = cells[~three & (cells != "")]
    short = periods.str.extract(rf"^({MONTH})\W+(\d\d)$").dropna()
    if len(short):
        if (
            short[1].nunique() > short[0].nunique() * 3
            and short[0].nunique() < 12
            and short[1].astype(int).between(1, 31).all()
        ):
            raise ValueError(
                f"column {name!r}: dates such as {periods.iloc[0]!r} have no year; add it"
            )
        periods[short.index] = short[0] + " " + _full_year(short[1].astype(int)).astype(str)
    for index, cell in periods.items():
        try:
            dates[index] = _period_start(cell)
        except ValueError:
            continue  # reported with its line by the caller
    return pd.Series(dates.to_numpy()[codes], text.index)


def time_of_day(parts: pd.DataFrame) -> pd.Series:
    """From the groups of CLOCK. 24:00 is the next midnight, and an impossible time is NaT."""
    hour, minute = (parts[n].astype(float).fillna(0) for n in ("hour", "minute"))
    second = parts["second"].fillna("0").astype(str).str.replace(",", ".").astype(float)
    hour = hour.where(parts["half"].isna(), hour % 12 + 12 * (parts["half"] == "p"))
    seconds = (3600 * hour + 60 * minute + second).where(
        (hour <= 24) & (minute < 60) & (second < 61)
    )
    return pd.to_timedelta(seconds, unit="s").dt.round("us")


def _offset_minutes(zone: str) -> float:
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return (60 * int(match[2]) + int(match[3] or 0)) * (1 if match[1] == "+" else -1)
    return 60 * _ZONE_HOURS.get(zone, np.nan)


def parse_stamps(column: pd.Series, options: ReadOptions, notes: list[str]) -> pd.Series:
    """NaT where a cell is no date. Stamps with several UTC offsets keep their true spacing."""
    name = str(column.name)
    text = column.astype(str).str.strip().str.lower()
    if text.str.fullmatch(r"(1[7-9]|2[01])\d\d-\d\d-\d\d([ t]([01]\d|2[0-3]):\d\d(:\d\d)?)?").all():
        return pd.to_datetime(text.str.upper(), format="ISO8601", errors="coerce")
    parts = text.str.extract(f"^{DATE_LIKE.pattern}$")
    stamps = _dates(parts["date"], name, options.date_order, notes) + time_of_day(parts)
    zones = parts["zone"][stamps.notna()]
    if zones.isna().all():
        return stamps
    offsets = zones.map({zone: _offset_minutes(zone) for zone in zones.dropna().unique()}).astype(
        float
    )
    if zones.nunique(dropna=False) == 1 and offsets.isna().all():
        notes.append(f"ignored the unknown time zone {zones.iloc[0].upper()}")
        return stamps
    if offsets.isna().any():
        line = offsets.isna().idxmax()
        raise ValueError(
            f"line {line}: {column[line]!r} has no known UTC offset, but other rows have"
        )
    utc = (stamps - pd.to_timedelta(offsets, unit="min")).dt.tz_localize("UTC")
    if offsets.nunique() > 1 and not options.timezone:
        if (stamps.dropna().dt.normalize() == stamps.dropna()).all():
            return stamps  # whole days: the offset says nothing about their spacing
        notes.append(
            "the UTC offset changes; times are given in the latest (--timezone names a zone)"
        )
    return utc.dt.tz_convert(timezone(timedelta(minutes=offsets[utc.idxmax()])))


def numeric_stamps(values: pd.Series, name: str, notes: list[str]) -> pd.Series | None:
    """Years, yyyymm, yyyymmdd[hh[mm[ss]]], serial days or Unix time; otherwise None."""
    low, high = values.quantile([0.02, 0.98], interpolation="nearest")
    whole = (values.dropna() % 1 == 0).all()
    if whole and 1700 <= low <= high <= 2200 and not re.search("step|index|^t$|period", name):
        return from_parts(values, 1, 1)
    if 1700 <= low <= high <= 2200 and not whole:  # decimal years, at a period's start or middle
        if (values.dropna() % 1 == 0.5).all():
            return from_parts(values // 1, 1, 1)
        for middle, slack in ((0, 0.07), (0.5, 0.1)):
            months = values * 12 - middle
            if ((months - months.round()).dropna().abs() < slack).all():
                return from_parts(months.round() // 12, months.round() % 12 + 1, 1)
    digits = len(f"{low:.0f}")
    if whole and digits in (6, 8, 10, 12, 14) and 1700 <= low // 10 ** (digits - 4) <= 2200:
        stamps = pd.to_datetime(
            values.map("{:.0f}".format), format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce"
        )
        if stamps.count() >= 0.98 * values.count():
            return stamps
    if 10_000 <= low <= high < 80_000 and not re.search("step|index|^t$", name):
        notes.append("read the time column as spreadsheet serial dates")
        stamps = pd.to_datetime(
            values.where(values.between(1, 130_000)), unit="D", origin="1899-12-30"
        )
        minutes = stamps.dt.round("min")  # five decimals of a day are nearly a second
        return (
            minutes
            if ((stamps - minutes).abs().dropna() <= pd.Timedelta("5s")).all()
            and minutes.nunique() == stamps.nunique()
            else stamps.dt.round("s")
        )
    for unit, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if 1e8 <= low / per_second <= high / per_second < 5e9:
            notes.append(f"read the time column as Unix time in {unit}, UTC")
            return pd.to_datetime(
                (values / per_second * 1e3).round().where(values / per_second < 9e9), unit="ms"
            )
    return None


def in_zone(stamps: pd.Series, zone: str, series: pd.Series) -> pd.Series:
    """Of a local time that occurs twice in a series, the first is summer time."""
    try:
        zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ValueError(
            f"--timezone must be a name such as Europe/Berlin, got {zone!r}"
        ) from error
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone)
    newest_first = stamps.iloc[0] > stamps.iloc[-1]
    later = pd.DataFrame({"stamp": stamps, "series": series}).duplicated(
        keep="last" if newest_first else "first"
    )
    return stamps.dt.tz_localize(zone, ambiguous=~later.to_numpy(), nonexistent="NaT")
