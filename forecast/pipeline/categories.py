"""Covariates in words, such as yes and no. Each word but one becomes a series of 0 and 1."""

from dataclasses import replace

import numpy as np
import pandas as pd

from kanops.forecast.reading.series import Series

Levels = dict[str, list[str]]  # each column's words, with the commonest first

# A column with more words, or with rarer ones, holds names or remarks.
_MOST_LEVELS = 30
_LEAST_ROWS_PER_LEVEL = 3
_BLANK_SHARE = 0.1  # A column that is blank more often lists events, and a blank means "none".


def _rows_of_each_id(series: Series) -> list[tuple[object, pd.DataFrame]]:
    assert series.words is not None
    if not series.columns:
        return [(None, series.words.droplevel(0))]
    return [(label, rows.droplevel(0)) for label, rows in series.words.groupby(level=0, sort=False)]


def find_levels(series: Series, targets: list[str], horizon: int) -> Levels:
    """Returns the columns of words that every id has for a horizon after its targets end."""
    if series.words is None:
        return {}
    ends: dict[object, int] = {}
    first_step = series.span()[0]
    for name in series.values:
        label, column = (series.columns or {}).get(name, (None, name))
        if column in targets:
            ends[label] = max(series.last_observed(name), ends.get(label, first_step))
    rows_by_id = [(ends[label], rows) for label, rows in _rows_of_each_id(series) if label in ends]
    if not rows_by_id:
        return {}
    levels = {}
    for column in map(str, series.words):
        past = pd.concat([rows.loc[rows.index <= end, column] for end, rows in rows_by_id])
        words = [*past.value_counts().index, *series.words[column].unique()]
        words = list(dict.fromkeys(words))
        if "" in words and (past == "").mean() <= _BLANK_SHARE:
            words.remove("")
        reaches = [rows.index[rows[column].isin(words)].max() - end for end, rows in rows_by_id]
        most = min(_MOST_LEVELS, len(past) / _LEAST_ROWS_PER_LEVEL)
        if 1 < len(words) <= most and all(reach >= horizon for reach in reaches):
            levels[column] = words
    return levels


def describe_unknown_words(series: Series, levels: Levels) -> list[str]:
    messages = []
    for column, words in levels.items():
        if series.words is None or column not in series.words:
            continue
        if unknown := sorted(set(series.words[column]) - {"", *words}):
            messages.append(
                f"{column!r} holds {unknown[0]!r}, which the fit did not have; the forecast takes "
                f"it as {words[0]!r}"
            )
    return messages


def add_indicators(series: Series, levels: Levels) -> Series:
    """Returns the series with one more for each level but the first, named as "promo=yes"."""
    if not levels or series.words is None:
        return replace(series, words=None)
    result = replace(
        series,
        values=dict(series.values),
        first_steps=dict(series.first_steps),
        ids=dict(series.ids),
        columns=dict(series.columns or {}),
        words=None,
    )
    for label, rows in _rows_of_each_id(series):
        for column in [column for column in levels if column in rows]:
            _add_column(result, label, column, rows[column], levels[column])
    return result


def _add_column(
    series: Series, label: object, column: str, cells: pd.Series, words: list[str]
) -> None:
    assert series.columns is not None
    cells = cells[(cells != "") | ("" in words)]
    if cells.empty:
        return
    for word in words[1:]:
        shares = (cells == word).groupby(level=0).mean()
        steps = np.arange(shares.index[0], shares.index[-1] + 1)
        name = key = f"{column}={word}"
        if label is not None:
            key = f"{label}/{name}"
            series.columns[key] = (label, name)
        series.values[key] = shares.reindex(steps).to_numpy(float)
        series.first_steps[key] = int(steps[0])
        series.ids[key] = key
