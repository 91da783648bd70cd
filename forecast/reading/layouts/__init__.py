"""Recognisers that turn a publisher's layout into a plain wide or long table.

Each module here is one, and is found by being here. It defines any of these, which return None for
what is not theirs. Each takes the options and the list of notes too.

    split(text) -> cells                    in place of the CSV parser; the first row has the names
    select(cells) -> (cells, header's line) before the header is looked for; the line may be None
    reshape(table) -> table                 once the columns have names

A module with a `reshape` is special: it gives a table another meaning. The reader takes that only
if the plain reading fails or is clearly worse.
"""

import pkgutil
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd

from kanops.forecast.reading.options import ReadOptions


def _find_steps(name: str, special: bool) -> Iterator[Any]:
    for found in pkgutil.iter_modules(__path__):
        module = import_module(f"{__name__}.{found.name}")
        if hasattr(module, name) and hasattr(module, "reshape") == special:
            yield getattr(module, name)


def split(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame | None:
    tried = (step(text, options, notes) for step in _find_steps("split", special=False))
    return next((cells for cells in tried if cells is not None), None)


def select(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str], special: bool
) -> tuple[pd.DataFrame, ReadOptions]:
    if options.layout == "plain":
        return cells, options
    for step in _find_steps("select", special):
        if found := step(cells, options, notes):
            cells, header = found
            if options.header_row is None:
                options = replace(options, header_row=header)
    return cells, options


def reshape(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Returns the same object if no recogniser knows it."""
    if options.layout == "plain":
        return table
    for step in _find_steps("reshape", special=True):
        if (found := step(table, options, notes)) is not None:
            table = found
    return table
