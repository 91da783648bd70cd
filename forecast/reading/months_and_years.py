"""Years and months, and dates made of their parts."""

import pandas as pd

from kanops.forecast.reading.sampling import spread_sample

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
YEAR = r"(?:1[7-9]|2[01])\d\d"

# pandas can hold the first range. A bare number is taken for a year only within the second.
SUPPORTED_YEARS = (1678, 2261)
PLAUSIBLE_YEARS = (1700, 2200)
_LEAST_YEAR_SHARE = 0.9  # A column of years may hold a few notes or totals.

# These are English, German, French, Spanish, Portuguese and Italian, without accents.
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
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"  # It could be juin or juillet.
}


def month_numbers(column: pd.Series) -> pd.Series:
    """Gives NaN where a cell is not a month's name."""
    text = column.astype(str).str.strip(" .").str.lower().str.normalize("NFKD")
    return text.str.replace("[\u0300-\u036f]", "", regex=True).map(_MONTH_NUMBERS).astype(float)


def holds_years(column: pd.Series, whole: bool = True) -> bool:
    pattern = YEAR + (r"(\.0)?" if whole else r"([.,]\d+)?")
    return bool(spread_sample(column).astype(str).str.fullmatch(pattern).mean() > _LEAST_YEAR_SHARE)


def from_parts(year: pd.Series, month: pd.Series | int, day: pd.Series | int) -> pd.Series:
    """Gives NaT where the parts are no date."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).astype(float)
    valid = parts["year"].between(*SUPPORTED_YEARS)
    valid &= parts["month"].between(1, 12) & parts["day"].between(1, 31)
    return pd.to_datetime(parts[valid].astype(int), errors="coerce").reindex(parts.index)
