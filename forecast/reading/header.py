"""Finding the table in a grid of cells: its header, and the rows around it that are not data."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from kanops.forecast.reading.dates import DATE_LIKE, interval_start
from kanops.forecast.reading.numbers import MISSING, NUMBER_LIKE
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.refusal import Refusal, Remedy

# The data start within so many rows. Titles, metadata and footnotes each take up to so many.
_SEARCHED_ROWS = 200
MOST_TITLE_ROWS = 30
_MOST_HEADER_ROWS = 3  # These are a group's name, the columns' names and their units.
# So many rows show how wide the table is, and whether its first column holds labels.
_WIDTH_ROWS = 20
_LABEL_ROWS = 50
_MOST_SUMMARY_ROWS = 2  # A "Total" that occurs more often is the name of a series.
_MOST_LISTED_LINES = 8

_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|sum|summe|gesamt|average|avg|mean|median|min|max"
    r"|minimum|maximum|count|итого|合计|合計)\b.{0,20}",
    re.IGNORECASE,
)
_REMARK = re.compile(r"#.+|.*:")
_UNIT = re.compile(
    r"|-|units?|[(\[].*[)\]]|.{0,4}[°%/$€£].{0,5}|[kMG]?Wh?|k?g|[kmc]?m|[ymdh:/. -]{6,}",
    re.IGNORECASE,
)


def _is_value(cell: object) -> bool:
    return not isinstance(cell, str) or bool(
        NUMBER_LIKE.fullmatch(cell) or DATE_LIKE.fullmatch(cell) or interval_start(cell)
    )


def _cell_kind(cell: object) -> str:
    if _is_value(cell):
        return "v"
    return " " if str(cell).lower() in MISSING else "t"


def row_pattern(row: np.ndarray) -> str:
    """Has a letter for each cell: v for a number or date, t for text, and a space for a blank."""
    return "".join(map(_cell_kind, row))


def trim(cells: pd.DataFrame) -> pd.DataFrame:
    cells = cells.map(lambda c: c.strip(" \t\r\n\xa0\u200b\ufeff") if isinstance(c, str) else c)
    filled = cells.ne("")
    cells, filled = (t.loc[:, filled.any()] for t in (cells, filled))
    if cells.empty:
        raise ValueError("the file is empty")
    if cells.shape[1] == 1:  # In a lone column, a blank line is a missing value.
        return cells.loc[filled.idxmax().iloc[0] : filled[::-1].idxmax().iloc[0]]
    return cells[filled.any(axis=1)]


def _first_data_row(patterns: list[str]) -> int:
    """Data rows have values where the bulk of the table has them, and no text there."""
    bulk = patterns[len(patterns) // 2 :]
    columns = ["".join(column) for column in zip(*bulk, strict=True)]
    valued = [n for n, column in enumerate(columns) if column.count("v") > column.count("t")]
    if not valued:
        raise ValueError("the file has no column of numbers")

    def is_data(pattern: str) -> bool:
        own = [pattern[n] for n in valued]
        # One bad cell must not turn the first row into a title: it is to be reported.
        return "v" in own and own[0] != "t" and own.count("t") <= max(1, own.count("v") // 2)

    # A lone line of values among the titles, such as an export date, does not start the table.
    flags = [*map(is_data, patterns), True]
    first = next((n for n, pair in enumerate(pairwise(flags)) if all(pair)), 0)
    # Short lines of metadata can pass for data, until a full header follows them.
    for n in range(first + 1, min(len(patterns) // 2, first + MOST_TITLE_ROWS)):
        full_header = patterns[n].count("t") == len(columns) > 2
        if full_header and any(" " in pattern for pattern in patterns[first:n]):
            first = n + 1
    return first


def _header_row(head: np.ndarray, patterns: list[str], first: int) -> int | None:
    """Returns, of the full rows just above the data, the first that does not give units."""
    if first == 0:
        return None
    filled = [sum(cell != "" for cell in row) for row in head[:first]]
    width = max(len(pattern.replace(" ", "")) for pattern in patterns[first : first + _WIDTH_ROWS])
    title_cells = max(
        min(width // 2, filled[-1] - 1), 1
    )  # A row with no more than these is a title.
    above = [first - 1]
    while len(above) < _MOST_HEADER_ROWS and above[0] > 0 and filled[above[0] - 1] > title_cells:
        above.insert(0, above[0] - 1)
    full = [n for n in above if filled[n] >= min(width, max(filled[m] for m in above)) - 1]
    wordy = [n for n in full if "v" not in patterns[n] and not _REMARK.fullmatch(head[n][0])]
    if width <= 2:  # "Source, somewhere" is as wide as such a header, so the last row wins.
        wordy.reverse()

    def merit(n: int) -> tuple[bool, int]:
        return not _looks_like_units(head[n]), len(set(head[n]) - {""})

    return max(wordy or full[-1:], key=merit, default=None)


def _count_names(row: Sequence[object] | np.ndarray) -> int:
    """Counts up to the last cell that is filled."""
    return max((n + 1 for n, name in enumerate(row) if name != ""), default=len(row))


def _find_names_above_metadata(
    head: np.ndarray, patterns: list[str], first: int, short_header: int
) -> int:
    """Returns the fullest row of words that names every column of values, if there is one."""
    valued = [n for n, kind in enumerate(patterns[first]) if kind == "v"]
    rows = range(max(0, first - MOST_TITLE_ROWS), first)
    naming = [n for n in rows if all(patterns[n][column] == "t" for column in valued[1:])]
    return max(naming, key=lambda n: patterns[n].count("t"), default=short_header)


def _looks_like_units(row: np.ndarray) -> bool:
    return sum(bool(_UNIT.fullmatch(str(cell))) for cell in row) > len(row) / 2


def _make_unique(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        copy, count = name, 1
        while copy in taken:
            count += 1
            copy = f"{name} ({count})"
        taken[copy] = None
    return list(taken)


def name_columns(frame: pd.DataFrame, names: list[object]) -> pd.DataFrame:
    labels = [" ".join(str(name).split()) or f"column {n + 1}" for n, name in enumerate(names)]
    return frame.set_axis(_make_unique(labels), axis=1)


def find_table(cells: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    head = cells.iloc[:_SEARCHED_ROWS].to_numpy()
    patterns = [row_pattern(row) for row in head]
    if options.header_row is None:
        first = _first_data_row(patterns)
        header = _header_row(head, patterns, first)
        if header is not None and "v" in patterns[first][_count_names(head[header]) :]:
            header = _find_names_above_metadata(head, patterns, first, header)
    elif options.header_row == 0:
        first, header = 0, None
    elif options.header_row in cells.index:
        header = int(cells.index.searchsorted(options.header_row))
        first = header + 1
        while first < len(patterns) and "v" not in patterns[first]:
            first += 1
    else:
        raise ValueError(f"--header-row is {options.header_row}, but that line is empty or absent")

    names = [""] * cells.shape[1] if header is None else list(cells.iloc[header])
    if header is None:
        notes.append("there is no header; columns are numbered (--header-row names one)")
    if skipped := [str(cells.index[n]) for n in range(first) if n != header]:
        notes.append(f"skipped titles, metadata or units on line {', '.join(skipped)}")
    body = _drop_summaries(cells.iloc[first:], names, notes)
    if body.empty:
        raise ValueError("the file has a header but no rows of data")
    if _has_unnamed_row_numbers(body, names):
        names = ["row", *names[:-1]]
    _refuse_overflow(body, names)
    return name_columns(body, names)


def _drop_summaries(body: pd.DataFrame, names: list[object], notes: list[str]) -> pd.DataFrame:
    label = body.iloc[:, 0].astype(str)
    comment = label.str.startswith("#") & ~label.str.lower().isin(MISSING)
    unwanted = (body == names).all(axis=1) | (comment & body.iloc[:, -1].eq(""))
    summary = label.str.fullmatch(_SUMMARY)
    if summary.any():  # A series may be called "Total", though.
        sample = label.iloc[:_LABEL_ROWS]
        holds_labels = sum(map(_is_value, sample)) < len(sample) / 2
        if holds_labels:
            summary &= label.map(label[summary].value_counts()).le(_MOST_SUMMARY_ROWS)
        unwanted |= summary
    for line in body.index[::-1][:MOST_TITLE_ROWS]:  # These may be footnotes.
        if not unwanted[line] and "v" in row_pattern(body.loc[line].to_numpy()):
            break
        unwanted[line] |= any(c.lower() not in MISSING for c in map(str, body.loc[line]))
    if unwanted.any():
        lines = ", ".join(map(str, body.index[unwanted][:_MOST_LISTED_LINES]))
        notes.append(f"skipped {unwanted.sum()} rows of totals, notes or headers (line {lines})")
    return body[~unwanted]


def _has_unnamed_row_numbers(body: pd.DataFrame, names: list[object]) -> bool:
    """R numbers the rows, and leaves that column out of the header."""
    if _count_names(names) != len(names) - 1 or body.iloc[:, -1].eq("").any():
        return False
    are_numbered = body.iloc[:, 0].astype(str).tolist() == [str(n + 1) for n in range(len(body))]
    return are_numbered and any(DATE_LIKE.fullmatch(str(cell)) for cell in body.iloc[0])


def _refuse_overflow(body: pd.DataFrame, names: list[object]) -> None:
    """Numbers past the header's last name mean that a cell was split and the rest have moved."""
    width = _count_names(names)
    is_longer = body.iloc[:, width:].ne("").any(axis=1)
    for line, row in body[is_longer].head(_LABEL_ROWS).iterrows():
        if "v" not in row_pattern(row.to_numpy()[width:]):
            continue
        cells = row.tolist()[: _count_names(row.tolist())]
        cause = (
            f"line {line} has more numbers than the header has names: {cells} under "
            f"{names[:width]}. "
        )
        if not is_longer.all():
            raise ValueError(cause + "If a separator is part of a number, put the number in quotes")
        raise Refusal(
            cause + "So has every row. Name every column, or put numbers that hold a separator in "
            "quotes",
            Remedy({"header_row": 0}, "if each cell is a value of its own, to number the columns"),
        )
