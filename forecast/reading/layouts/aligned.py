"""Columns aligned by spaces, with flags on numbers or a header in comments (Met Office, NOAA)."""

import re
from collections import Counter

import pandas as pd

from kanops.forecast.reading.options import ReadOptions

_CELL = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[*#$]{0,2}|-{2,}|\*{2,}|NaN|NA)"
_ROW = re.compile(rf" *(\d+\.?\d*(?: +{_CELL}(?= |$))+)( +[A-Za-z][^,;\t]*)? *")
_WORD = re.compile(r"\S+")


def _names(lines: list[str], row: str) -> list[str]:
    """A word names the column that it stands over, or the next one."""
    ends = [cell.end() for cell in _WORD.finditer(row)]
    words: list[list[str]] = [[] for _ in ends]
    for line in lines:
        found = list(_WORD.finditer(line))
        for n, word in enumerate(found):
            middle = word.start() + min(len(word[0]), 4) / 2
            under = min(sum(end < middle for end in ends), len(ends) - 1)
            words[n if len(found) == len(ends) else under].append(word[0])
    firsts = Counter(own[0] for own in words if own)
    return [" ".join(own if own and firsts[own[0]] > 1 else own[:1]) for own in words]


def _header(above: list[str], width: int) -> list[str]:
    """The lines just above the data that are laid out in columns, and are not prose."""
    lines: list[str] = []
    for line in reversed(above[-3:]):
        line = re.sub(r"^ *#(?= |\w)", lambda mark: " " * len(mark[0]), line)
        if not (re.search(r"\S {2,}\S", line) or (len(line.split()) == width and not lines)):
            break
        if len(line.split()) > 2 * width:
            break
        lines.insert(0, line)
    return lines


def split(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    sample = [line for line in text[-4000:].splitlines()[1:] if line.strip()]
    if options.delimiter not in (None, " ") or options.header_row is not None or not sample:
        return None
    if sum(bool(_ROW.fullmatch(line)) for line in sample) < 0.6 * len(sample):
        return None
    lines = text.splitlines()
    rows = {n: found for n, line in enumerate(lines) if (found := _ROW.fullmatch(line))}
    cells = {n: row[1].split() for n, row in rows.items()}
    width = Counter(map(len, cells.values())).most_common(1)[0][0]
    first = next(n for n in rows if len(cells[n]) == width)
    flagged = sum(bool(re.search(r"\d[*#$]", row[1])) for row in rows.values())
    remarks = sum(bool(row[2]) for row in rows.values())
    header = _header(lines[:first], width)
    commented = first > 0 and lines[first - 1].lstrip().startswith("#")
    if not (flagged or commented or len(header) > 1 or remarks) or remarks > len(rows) / 2:
        return None
    for n in range(first, max(rows)):
        if len(cells.get(n, ())) != width and re.match(r" *\d", lines[n]):
            raise ValueError(f"line {n + 1} does not have the {width} numbers that the others have")
    if len(cells[max(rows)]) != width:
        raise ValueError(
            f"line {max(rows) + 1} does not have the {width} numbers that the others have"
        )
    notes.append("columns are aligned by spaces")
    if flagged or remarks:
        notes.append(f"dropped flags after numbers in {flagged} rows, and remarks in {remarks}")
    table = {
        n + 1: [re.sub(r"(?<=[\d.])[*#$]+", "", c) for c in cells[n]] for n in rows if n >= first
    }
    names = _names(header, rows[first][0][: rows[first].end(1)])
    names = [name or f"column {n + 1}" for n, name in enumerate(names)]
    return pd.DataFrame.from_dict({first: names} | table, "index", object)
