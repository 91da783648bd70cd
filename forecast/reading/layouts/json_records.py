"""JSON and JSON Lines: records, columns, or either inside an envelope."""

import json
import re
from typing import Any

import pandas as pd

from kanops.forecast.reading.options import ReadOptions

_MOST_DEPTH = 4  # APIs wrap their tables in no more envelopes than this.


def _is_nested(cell: Any) -> bool:
    return isinstance(cell, dict | list)


def _from_object(value: dict[str, Any]) -> pd.DataFrame | None:
    """Reads pandas' "split" form, lists of one length, or objects with the same keys."""
    if {"columns", "data"} <= value.keys():
        return pd.DataFrame(value["data"], value.get("index"), value["columns"]).reset_index()
    items = list(value.values())
    if all(isinstance(item, list) and len(item) == len(items[0]) for item in items):
        has_nested_cells = any(_is_nested(column[0]) for column in items if column)
        return None if has_nested_cells else pd.DataFrame(value)
    if all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items):
        table = pd.DataFrame(value)
        if not table.map(_is_nested).any(axis=None):
            return (table if len(table) > len(items) else table.T).reset_index()
    return None


def _find_tables(value: Any, depth: int = 0) -> list[pd.DataFrame]:
    if not _is_nested(value) or not value or depth > _MOST_DEPTH:
        return []
    if isinstance(value, dict):
        if (table := _from_object(value)) is not None:
            return [table]
        value = list(value.values())
    elif len(value) > 1 and all(isinstance(item, dict) for item in value):
        return [pd.json_normalize(value)]
    return [table for item in value for table in _find_tables(item, depth + 1)]


def _parse_json_or_lines(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return json.loads("[" + re.sub(r"(?<=\S)(?=[ \t\r]*\n\s*\S)", ",", text) + "]")


def split(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    if options.delimiter or not re.match(r'\s*(\[\s*)*\{\s*"', text):
        return None
    try:
        tables = sorted(_find_tables(_parse_json_or_lines(text)), key=len, reverse=True)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file starts as JSON, but cannot be read as that: {error}") from error
    if not 0 < (options.table or 1) <= len(tables):
        raise ValueError(f"the JSON holds {len(tables)} lists of records, or columns of one length")
    table = tables[(options.table or 1) - 1]
    notes.append("read JSON; a line's number is that of its record")
    if len(tables) > 1:
        notes.append(f"it has {len(tables)} tables, from the longest (--table chooses one)")
    cells = table.astype(object).where(table.notna(), "")
    cells = cells.map(lambda cell: json.dumps(cell) if _is_nested(cell) else cell)
    return pd.DataFrame([list(map(str, table)), *cells.to_numpy().tolist()], dtype=object)
