"""Recognisers that turn a publisher's layout into a plain wide or long table.

Each module here is one, and is found by being here. It defines any of these, which return None for
what is not theirs. Each takes the options and the list of notes too.

    split(text) -> cells                    in place of the CSV parser; the first row has the names
    select(cells) -> (cells, header's line) before the header is looked for; the line may be None
    reshape(table) -> table                 once the columns have names
"""

import pkgutil
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd

from kanops.forecast.reading.options import ReadOptions


def _find_steps(name: str, options: ReadOptions) -> Iterator[Any]:
    for found in pkgutil.iter_modules(__path__):
        step = getattr(import_module(f"{__name__}.{found.name}"), name, None)
        if step and (options.layout != "plain" or name == "split"):
            yield step


def split(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    tried = (step(text, options, notes) for step in _find_steps("split", options))
    return next((cells for cells in tried if cells is not None), None)


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, ReadOptions]:
    for step in _find_steps("select", options):
        if found := step(cells, options, notes):
            cells, header = found
            if options.header_row is None:
                options = replace(options, header_row=header)
    return cells, options


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    for step in _find_steps("reshape", options):
        if (found := step(table, options, notes)) is not None:
            table = found
    return table
