"""A table's distinct rows, with their weights, and the folds that they are split into."""

from typing import NamedTuple

import numpy as np

_LEAST_OBSERVATIONS = 2  # A member needs one to train on.


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # (rows, targets), or (rows, 1) labels
    counts: np.ndarray  # of the observations that each row stands for
    weights: np.ndarray  # of each of those, with a mean of 1


def merge_rows(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rows:
    """Whole weights count as repeated rows. The result does not depend on the rows' order."""
    is_used = weights > 0
    table, weights = np.hstack([x, y])[is_used], weights[is_used]
    counts = weights if (weights % 1 == 0).all() else np.ones(len(weights))
    distinct, places = np.unique(table, axis=0, return_inverse=True)
    counts, weights = (np.bincount(places.ravel(), values) for values in (counts, weights))
    weights = weights / counts * (counts.sum() / weights.sum())
    return Rows(distinct[:, : x.shape[1]], distinct[:, x.shape[1] :], counts, weights)


def hold_out_counts(
    counts: np.ndarray, members: int, share: float, random: np.random.Generator
) -> np.ndarray:
    """Returns the (rows, members) observations that each member does not train on."""
    folds = max(members, round(1 / share)) if share else 0
    if not folds or counts.sum() < _LEAST_OBSERVATIONS:
        return np.zeros((len(counts), members))
    whole = counts.astype(np.int64)[:, None]
    # Each row deals its observations round the folds, from where the one before stopped.
    order = random.permutation(len(counts))
    starts = np.empty_like(whole)
    starts[order] = np.cumsum(whole[order], 0) - whole[order]
    return (whole // folds + ((np.arange(members) - starts) % folds < whole % folds)).astype(float)
