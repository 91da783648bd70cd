"""Finding the column, or the columns, that say which series each row belongs to."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import MOST_STEPS_PER_ROW, ReadOptions

# A table is long if this share of its times repeats. Its ids leave at most this share repeated.
_LEAST_REPEATED_TIMES = 0.3
_MOST_REPEATED_ROWS = 0.02
_LEAST_ROWS_PER_ID = 3
_MOST_COMBINED_COLUMNS = 6  # Pairs and triples are tried among so many columns.
# Enough labels tell any transactions apart, but leave each series nearly empty. Sparser series than
# this must repeat a time so many times less often than chance would have them.
_LEAST_FILLED_SHARE = 0.5
_RARER_THAN_CHANCE = 4
_MOST_LISTED_IDS = 10


def given_id_columns(rest: pd.DataFrame, options: ReadOptions) -> list[str]:
    names = options.id_columns()
    if not names and "unique_id" in rest:
        return ["unique_id"]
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
    """Where many times repeat, returns the fewest columns of labels that tell the rows apart."""
    if time is None or time.duplicated().mean() < _LEAST_REPEATED_TIMES:
        return []
    labels = [name for name in map(str, rest) if name not in numbers or name.lower().endswith("id")]
    counts = {name: rest[name].nunique() for name in labels}
    labels = [name for name in labels if counts[name] <= len(rest) / _LEAST_ROWS_PER_ID]
    labels.sort(key=counts.__getitem__)
    candidates = [[name] for name in labels]
    if not options.duplicates:
        varied = [name for name in labels if counts[name] > 1][:_MOST_COMBINED_COLUMNS]
        candidates += [list(names) for size in (2, 3) for names in combinations(varied, size)]
    for names in candidates:
        if _identifies_series(rest[names], time):
            names = [name for name in map(str, rest) if name in names]
            listed = " and ".join(map(repr, names))
            notes.append(
                f"took {listed} as the name of each row's series (--id-column overrides that)"
            )
            return names
    return []


def _identifies_series(labels: pd.DataFrame, time: pd.Series) -> bool:
    repeats = int(pd.concat([time, labels], axis=1).duplicated().sum())
    if repeats >= _MOST_REPEATED_ROWS * len(time):
        return False
    if labels.shape[1] > 1:
        return len(labels) >= _LEAST_FILLED_SHARE * len(labels.drop_duplicates()) * time.nunique()
    ranks = time.rank(method="dense").groupby(labels.iloc[:, 0].to_numpy())
    filled_share = len(time) / float((ranks.max() - ranks.min() + 1).sum())
    if filled_share >= _LEAST_FILLED_SHARE:
        return True
    # A series' first and last rows set its span, so only the others could fall anywhere in it.
    repeats_by_chance = (len(time) - 2 * ranks.ngroups) * filled_share / 2
    is_beyond_chance = repeats_by_chance > _RARER_THAN_CHANCE * (repeats + 1)
    return is_beyond_chance and filled_share * MOST_STEPS_PER_ROW >= 1


def list_possible_ids(rest: pd.DataFrame, time: pd.Series) -> list[str]:
    """Returns the columns, of any kind, whose values would tell the rows of one time apart."""
    few_valued = [n for n in map(str, rest) if rest[n].nunique() <= len(rest) / _LEAST_ROWS_PER_ID]
    return [name for name in few_valued if _identifies_series(rest[[name]], time)]


def number_series(labels: pd.DataFrame, notes: list[str]) -> tuple[np.ndarray, list[Any]]:
    """Returns each row's series, and their ids. Several labels are joined by a slash."""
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
        listed = alike[:_MOST_LISTED_IDS]
        notes.append(f"these ids are nearly the same, and are kept as separate series: {listed}")
    return codes, distinct.tolist()
