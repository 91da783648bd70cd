"""JSON and JSON Lines: records, columns, or either inside an envelope."""

import json
import re
from typing import Any

import pandas as pd

from kanops.forecast.reading.options import ReadOptions


def _tables(value: Any, depth: int = 0) -> list[pd.DataFrame]:
    items = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(items, list) or not items or depth > 4:
        return []
    if isinstance(value, list):
        if all(isinstance(item, dict) for item in items) and len(items) > 1:
            return [pd.json_normalize(items)]
    elif {"columns", "data"} <= value.keys():  # pandas' "split"
        return [pd.DataFrame(value["data"], value.get("index"), value["columns"]).reset_index()]
    elif all(isinstance(i, list) and len(i) == len(items[0]) for i in items) and not any(
        isinstance(cell, dict | list) for column in items for cell in column[:1]
    ):
        return [pd.DataFrame(value)]
    elif all(isinstance(i, dict) and i.keys() == items[0].keys() for i in items):
        table = pd.DataFrame(value)
        if not table.map(lambda cell: isinstance(cell, dict | list)).any(axis=None):
            return [(table if len(table) > len(items) else table.T).reset_index()]
    return [table for item in items for table in _tables(item, depth + 1)]


def _parsed(text: str) -> Any:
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
        tables = sorted(_tables(_parsed(text)), key=len, reverse=True)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file starts as JSON, but cannot be read as that: {error}") from error
    if not 0 < (options.table or 1) <= len(tables):
        raise ValueError(f"the JSON holds {len(tables)} lists of records, or columns of one length")
    table = tables[(options.table or 1) - 1]
    notes.append("read JSON; a line's number is that of its record")
    if len(tables) > 1:
        notes.append(f"it has {len(tables)} tables, from the longest (--table chooses one)")
    cells = table.astype(object).where(table.notna(), "")
    cells = cells.map(lambda cell: json.dumps(cell) if isinstance(cell, dict | list) else cell)
    return pd.DataFrame([list(map(str, table)), *cells.to_numpy().tolist()], dtype=object)
