"""Columns of numbers, however they are spelt."""

import re

import numpy as np
import pandas as pd

from kanops.forecast.reading.missing_codes import mask_missing_codes
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.refusal import Refusal, Remedy

MISSING = frozenset([
    "", ".", "..", "...", "-", "--", "---", "–", "—", "?", ":", *("*" * n for n in range(2, 8)),
    "na", "n/a", "n.a.", "n.a", "nan", "nat", "null", "none", "nil", "missing", "<na>", "\\n",
    "#n/a", "#na", "#value!", "#div/0!", "#ref!", "#num!", "inf", "-inf", "+inf",
])  # fmt: skip
_CURRENCY = r"(?:[$€£¥₹]|US\$|R\$|USD|EUR|GBP|CHF)"
_DIGITS = r"(?:\d[\d.,'’_ \xa0\u202f\u2009]*|[.,]\d+)(?:[eE][-+]?\d+)?"
NUMBER_LIKE = re.compile(
    rf"['=]?\"?(?P<open>\()?\s*(?P<sign>[-+−–])?\s*{_CURRENCY}?\s*(?P<late_sign>[-+−])?(?P<digits>{_DIGITS})\s*"
    rf"(?P<suffix>[%kKMB]|bn)?\s*{_CURRENCY}?(?P<trailing>-)?(?(open)\))\"?"
)
_MOST_OFFERED_CODES = 3  # More kinds of unreadable cell are no way of marking a missing value.
_MULTIPLIERS = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9}
_SPELLINGS = {
    ".": r"(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][-+]?\d+)?",
    ",": r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][-+]?\d+)?",
}


class NumberText:
    """A column of text split into signs, digits and suffixes. Each distinct cell is read once."""

    def __init__(self, column: pd.Series, missing: frozenset[str]) -> None:
        self.column = column
        self.codes, distinct = pd.factorize(column, use_na_sentinel=False)
        cells = pd.Series(distinct, dtype=object)
        is_text = cells.map(lambda c: isinstance(c, str)).astype(bool)
        self.text = cells.where(is_text, "").astype(object)
        self.native = pd.to_numeric(cells.where(~is_text), errors="coerce").astype(float)
        self.blank = cells.isna() | (is_text & self.text.str.strip().str.lower().isin(missing))
        plain = self.text.str.fullmatch(r"-?[0-9][0-9.]*")
        fancy = self.text[~plain].str.normalize("NFKC").str.strip()
        self.parts = fancy.str.extract(f"^{NUMBER_LIKE.pattern}$").reindex(cells.index)
        signs = self.parts[["sign", "late_sign", "trailing", "open"]]
        self.negative = self.text.str.startswith("-") | signs.isin([*"-−–("]).any(axis=1)
        digits = self.parts["digits"].astype(object).where(~plain, self.text.str.lstrip("-"))
        digits = digits.where(~self.blank)
        self.digits = digits.dropna().astype(str).str.replace(r"['’_\s]", "", regex=True)
        self.fits = {mark: self.digits.str.fullmatch(rule) for mark, rule in _SPELLINGS.items()}

    def is_numeric(self) -> bool:
        readable = self.native.notna()
        readable[self.digits.index] = self.fits["."] | self.fits[","]
        filled = ~self.blank
        return bool(readable.to_numpy()[self.codes].sum() > filled.to_numpy()[self.codes].sum() / 2)

    def certain_marks(self) -> set[str]:
        """Returns the decimal marks for which some cell makes no sense with the other."""
        return {a for a, b in (".,", ",.") if (self.fits[a] & ~self.fits[b]).any()}

    def values(self, mark: str, options: ReadOptions, notes: list[str]) -> np.ndarray:
        separator = "," if mark == "." else "."
        digits = self.digits[self.fits[mark]].str.replace(separator, "", regex=False)
        numbers = digits.str.replace(",", ".", regex=False).astype(float).reindex(self.text.index)
        multipliers = self.parts["suffix"].map(_MULTIPLIERS).astype(float).fillna(1)
        numbers *= np.where(self.negative, -1, 1) * multipliers
        numbers = numbers.fillna(self.native)
        unread = (numbers.isna() & ~self.blank).to_numpy()[self.codes]
        name = self.column.name
        if unread.any():
            cells = self.column[unread]
            codes = (*(options.missing or ()), *map(str, cells.unique()[:_MOST_OFFERED_CODES]))
            remedies = [Remedy({"missing": codes}, "if that marks a missing value")]
            if self.fits[separator].all() and not self.fits[mark].all():
                remedies = [Remedy({"decimal": separator}, "if that is the decimal mark")]
            raise Refusal(
                f"line {cells.index[0]}: {cells.iloc[0]!r} in column {name!r} is not a number with "
                f"the decimal mark {mark!r}",
                *remedies,
            )
        if suffixes := sorted(self.parts["suffix"].dropna().unique()):
            done = [
                "kept percentages in percent" if s == "%" else f"multiplied out {s}"
                for s in suffixes
            ]
            notes.append(f"column {name!r}: {', '.join(done)}")
        return numbers.to_numpy()[self.codes]


def _decimal_mark(column: NumberText, in_file: set[str], semicolons: bool) -> str:
    own = column.certain_marks()
    if len(own) == 2:  # The minority is then reported as not a number.
        return "." if column.fits["."].sum() >= column.fits[","].sum() else ","
    if len(own or in_file) == 1:
        return next(iter(own or in_file))
    marked = column.digits[column.digits.str.contains("[.,]")]
    # 1.234 in a file of commas is a decimal; 1,234 could be either anywhere.
    if marked.empty or not (in_file or semicolons or marked.str.contains(",").any()):
        return "."
    raise Refusal(
        f"column {column.column.name!r}: {marked.iloc[0]!r} could have a decimal mark or a "
        "thousands separator",
        Remedy({"decimal": "."}, "if the decimal mark is a point"),
        Remedy({"decimal": ","}, "if it is a comma"),
    )


def _plain_floats(column: pd.Series) -> np.ndarray | None:
    """Takes the quick way, for a column that Python itself can read."""
    cells = column.to_numpy(object, na_value=np.nan)
    try:
        return np.where(cells == "", np.nan, cells).astype(float)
    except (ValueError, TypeError):
        return None


def _parse_text_columns(
    table: pd.DataFrame, options: ReadOptions, notes: list[str], semicolons: bool
) -> dict[str, np.ndarray]:
    """Returns the columns of text that hold numbers."""
    missing = MISSING | {m.lower() for m in options.missing or ()}
    plain = {n: values for n in table if (values := _plain_floats(table[n])) is not None}
    texts = {n: NumberText(table[n], missing) for n in table if n not in plain}
    texts = {n: column for n, column in texts.items() if column.is_numeric()}
    # Where commas are about, a point may be a thousands separator.
    commas = any(column.digits.str.contains(",").any() for column in texts.values())
    if commas or semicolons or options.decimal == ",":
        texts |= {
            n: column for n in plain if (column := NumberText(table[n], missing)).is_numeric()
        }
    in_file = set().union(*(column.certain_marks() for column in texts.values()))
    if (options.decimal or "".join(in_file)) == ",":
        notes.append("the decimal mark is a comma")
    for name, column in texts.items():
        mark = options.decimal or _decimal_mark(column, in_file, semicolons)
        plain[name] = column.values(mark, options, notes)
    return plain


def numeric_columns(
    table: pd.DataFrame, options: ReadOptions, notes: list[str], semicolons: bool
) -> pd.DataFrame:
    """Returns the columns that hold numbers, as floats with NaN for what is missing."""
    kinds = {name: dtype.kind for name, dtype in table.dtypes.items()}
    found = {n: table[n].to_numpy(float, na_value=np.nan) for n in table if kinds[n] in "fiub"}
    found |= _parse_text_columns(
        table[[n for n in table if kinds[n] in "OU"]], options, notes, semicolons
    )
    columns = {n: mask_missing_codes(found[n], n, options, notes) for n in table if n in found}
    return pd.DataFrame({n: v for n, v in columns.items() if not np.isnan(v).all()}, table.index)
