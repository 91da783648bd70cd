"""Finding the column, or the columns, that say which series each row belongs to."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions


def given_id_columns(rest: pd.DataFrame, options: ReadOptions) -> list[str]:
    names = options.id_columns() or ["unique_id"] * ("unique_id" in rest)
    if absent := [name for name in names if name not in rest]:
        raise ValueError(f"there is no id column {absent[0]!r}; the columns are {list(rest)}")
    return names


def find_id_columns(
    rest: pd.DataFrame,
    numbers: pd.DataFrame,
    time: pd.Series | None,
    options: ReadOptions,
    notes: list[str],
) -> list[str]:
    """Where most times repeat, the fewest columns of labels that tell the rows apart."""
    if time is None or time.duplicated().mean() < 0.3:
        return []
    labels = [n for n in map(str, rest) if n not in numbers or n.lower().endswith("id")]
    counts = {name: count for name in labels if (count := rest[name].nunique()) <= len(rest) / 3}
    labels = sorted(counts, key=counts.__getitem__)
    varied = [name for name in labels if counts[name] > 1][:6] * (not options.duplicates)
    for names in map(
        list, (*combinations(labels, 1), *combinations(varied, 2), *combinations(varied, 3))
    ):
        # Enough labels tell any transactions apart, but leave most of each series empty.
        dense = len(names) == 1 or len(rest[names].drop_duplicates()) * time.nunique() <= 2 * len(
            rest
        )
        if dense and pd.concat([time, rest[names]], axis=1).duplicated().mean() < 0.02:
            names = [name for name in map(str, rest) if name in names]
            listed = " and ".join(map(repr, names))
            notes.append(
                f"took {listed} as the name of each row's series (--id-column overrides that)"
            )
            return names
    return []


def numbered(labels: pd.DataFrame, notes: list[str]) -> tuple[np.ndarray, list[Any]]:
    """Each row's series, and their ids. Several labels are joined by a slash."""
    if not labels.shape[1]:
        return np.zeros(len(labels), int), [None]
    for name, column in labels.items():
        if (empty := column.isna() | column.eq("")).any():
            raise ValueError(f"line {empty.idxmax()} has nothing in {name!r}")
    joined = labels.iloc[:, 0]
    if labels.shape[1] > 1:
        first, *others = (labels[n].astype(str).str.replace("/", r"\/") for n in labels)
        joined = first.str.cat(others, "/")
    codes, distinct = pd.factorize(joined)
    spellings = pd.Series(distinct.astype(str))
    plain = spellings.str.normalize("NFKC").str.casefold().str.strip(" .")
    if alike := spellings[plain.duplicated(keep=False)].tolist():
        notes.append(
            f"these ids are nearly the same, and are kept as separate series: {alike[:10]}"
        )
    return codes, distinct.tolist()
