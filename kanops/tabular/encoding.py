"""From a table with gaps and categories to a matrix of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_MOST_CATEGORIES = 64  # of one column. Rarer ones, like unseen ones, get no column of their own.


def find_categorical(table: Any) -> list[int]:
    """Returns the places of a data frame's columns that hold categories or text."""
    if not hasattr(table, "iloc") or table.ndim != 2:
        return []
    from pandas.api import types

    def is_categorical(column: Any) -> bool:
        if column.dtype.kind in "mM":
            raise TypeError(f"the column {column.name!r} holds times; turn it into numbers first")
        if column.dtype == object:
            return types.infer_dtype(column) in ("string", "mixed", "mixed-integer", "boolean")
        return column.dtype == "category" or types.is_string_dtype(column.dtype)

    return [n for n in range(table.shape[1]) if is_categorical(table.iloc[:, n])]


def list_categories(table: Any, weights: np.ndarray) -> dict[int, list[Any]]:
    """Returns each categorical column's values, from the one with the most weight."""
    found = {}
    for place in find_categorical(table):
        codes, values = table.iloc[:, place].factorize()
        totals = np.bincount(codes + 1, weights, len(values) + 1)[1:]
        order = np.argsort(-totals, kind="stable")[:_MOST_CATEGORIES]
        found[place] = [values[n] for n in order if totals[n] > 0]
    return found


def to_codes(table: Any, categories: dict[int, list[Any]]) -> Any:
    """Replaces each category by its number: NaN if it is missing, and -1 if it is unknown."""
    if not categories:
        return table
    import pandas as pd

    table = pd.DataFrame(table).copy()
    for place, values in categories.items():
        if place < table.shape[1]:
            column = table.iloc[:, place].astype(object)
            codes = pd.Index(values, dtype=object).get_indexer(column)
            table.isetitem(place, np.where(column.isna(), np.nan, codes))
    return table


@dataclass(frozen=True)
class Encoding:
    """Numbers keep their column and their units, with the mean in each gap.

    After them come a column for each category, and one for each feature that had gaps.
    """

    categories: dict[int, list[Any]]
    means: np.ndarray
    gapped: list[int]

    @staticmethod
    def learn(
        codes: np.ndarray, weights: np.ndarray, categories: dict[int, list[Any]]
    ) -> "Encoding":
        is_known = ~np.isnan(codes)
        known_weights = weights @ is_known
        means = weights @ np.nan_to_num(codes) / np.where(known_weights > 0, known_weights, 1)
        gapped = np.flatnonzero(~is_known[weights > 0].all(0)).tolist()
        return Encoding(categories, means, gapped)

    def encode(self, codes: np.ndarray) -> np.ndarray:
        is_missing = np.isnan(codes)
        numbers = np.delete(np.where(is_missing, self.means, codes), list(self.categories), 1)
        marks = [codes[:, [n]] == np.arange(len(own)) for n, own in self.categories.items()]
        return np.hstack([numbers, *marks, is_missing[:, self.gapped]])

    def name_columns(self, names: list[str]) -> list[str]:
        numbers = [name for n, name in enumerate(names) if n not in self.categories]
        marks = [f"{names[n]}={value}" for n, own in self.categories.items() for value in own]
        return numbers + marks + [f"{names[n]} is missing" for n in self.gapped]
