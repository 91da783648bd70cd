"""Columns aligned by spaces, with flags on numbers or a header in comments (Met Office, NOAA)."""

import re
from collections import Counter

import pandas as pd

from kanops.forecast.reading.options import ReadOptions

_CELL = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[*#$]{0,2}|-{2,}|\*{2,}|NaN|NA)"
_ROW = re.compile(rf" *(?P<cells>\d+\.?\d*(?: +{_CELL}(?= |$))+)(?P<remark> +[A-Za-z][^,;\t]*)? *")
_WORD = re.compile(r"\S+")

# The end of a file has no titles. This share of its lines there must be rows of numbers.
_TAIL_CHARACTERS = 4000
_LEAST_ROW_SHARE = 0.6
_MOST_HEADER_LINES = 3  # These are a name, the rest of the name, and a unit.
_WORD_START = 4  # A long word is placed by its first so many letters.


def _name_columns(header: list[str], row: str) -> list[str]:
    """A word names the column that it stands over, or the next one."""
    ends = [cell.end() for cell in _WORD.finditer(row)]
    words: list[list[str]] = [[] for _ in ends]
    for line in header:
        found = list(_WORD.finditer(line))
        for n, word in enumerate(found):
            middle = word.start() + min(len(word[0]), _WORD_START) / 2
            under = min(sum(end < middle for end in ends), len(ends) - 1)
            words[n if len(found) == len(ends) else under].append(word[0])
    first_words = Counter(own[0] for own in words if own)
    names = []
    for n, own in enumerate(words):
        if not own:
            names.append(f"column {n + 1}")
        elif first_words[own[0]] > 1:
            names.append(" ".join(own))
        else:
            names.append(own[0])
    return names


def _find_header(above: list[str], width: int) -> list[str]:
    """Returns the lines just above the data that are laid out in columns, and are not prose."""
    lines: list[str] = []
    for line in reversed(above[-_MOST_HEADER_LINES:]):
        line = re.sub(r"^ *#(?= |\w)", lambda mark: " " * len(mark[0]), line)
        word_count = len(line.split())
        is_in_columns = re.search(r"\S {2,}\S", line) or (word_count == width and not lines)
        if not is_in_columns or word_count > 2 * width:
            break
        lines.insert(0, line)
    return lines


def _ends_in_aligned_rows(text: str) -> bool:
    lines = [line for line in text[-_TAIL_CHARACTERS:].splitlines()[1:] if line.strip()]
    row_count = sum(bool(_ROW.fullmatch(line)) for line in lines)
    return bool(lines) and row_count >= _LEAST_ROW_SHARE * len(lines)


def split(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    if options.delimiter not in (None, " ") or options.header_row is not None:
        return None
    if not _ends_in_aligned_rows(text):
        return None
    lines = text.splitlines()
    rows = {n: found for n, line in enumerate(lines) if (found := _ROW.fullmatch(line))}
    cells = {n: row["cells"].split() for n, row in rows.items()}
    width = Counter(map(len, cells.values())).most_common(1)[0][0]
    first = next(n for n in rows if len(cells[n]) == width)
    flagged = sum(bool(re.search(r"\d[*#$]", row["cells"])) for row in rows.values())
    remarks = sum(bool(row["remark"]) for row in rows.values())
    header = _find_header(lines[:first], width)
    is_commented = first > 0 and lines[first - 1].lstrip().startswith("#")
    # The CSV parser reads any other table of spaces, and words on most rows are a column.
    if not (flagged or is_commented or len(header) > 1 or remarks) or remarks > len(rows) / 2:
        return None
    for n in range(first, max(rows) + 1):
        if len(cells.get(n, ())) != width and re.match(r" *\d", lines[n]):
            raise ValueError(f"line {n + 1} does not have the {width} numbers that the others have")

    notes.append("columns are aligned by spaces")
    if flagged or remarks:
        notes.append(f"dropped flags after numbers in {flagged} rows, and remarks in {remarks}")
    table = {first: _name_columns(header, lines[first][: rows[first].end("cells")])}
    for n in rows:
        if n >= first:
            table[n + 1] = [re.sub(r"(?<=[\d.])[*#$]+", "", cell) for cell in cells[n]]
    return pd.DataFrame.from_dict(table, orient="index", dtype=object)
