"""The linear model that the KANs start from. It takes standardised x."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from kanops.tabular.rows import Rows

_PENALTIES = np.logspace(-4, 4, 17)
_MOST_ITERATIONS = 300


def fit_linear(rows: Rows, classes: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns (outputs, inputs) weights and the biases. With `classes`, y holds labels."""
    rows = Rows._make(field[rows.counts * rows.weights > 0] for field in rows)
    return _fit_ridge(rows) if classes is None else _fit_logistic(rows, classes)


def _fit_ridge(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each target gets the penalty that does best by leave-one-out."""
    total = rows.counts * rows.weights
    centre, mean = (np.average(t, 0, total) for t in (rows.x, rows.y))
    roots = np.sqrt(total)[:, None]
    left, values, right = np.linalg.svd(roots * (rows.x - centre), full_matrices=False)
    y = roots * (rows.y - mean)
    projected = left.T @ y
    errors = []
    for penalty in _PENALTIES:
        kept = values**2 / (values**2 + penalty)
        leverages = (left**2 @ kept + total / total.sum()) / rows.counts
        residuals = y - left @ (kept[:, None] * projected)
        errors.append(((residuals / np.maximum(1 - leverages, 1e-12)[:, None]) ** 2).sum(0))
    best = _PENALTIES[np.argmin(errors, 0)]
    weights = (right.T @ (values[:, None] / (values[:, None] ** 2 + best) * projected)).T
    return weights, mean - weights @ centre


def _fit_logistic(rows: Rows, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class has a logit. One with no rows is never chosen."""
    labels = rows.y[:, 0].astype(int)
    present = np.unique(labels)
    weights = np.zeros((classes, rows.x.shape[1]))
    biases = np.full(classes, np.log(np.finfo(np.float32).tiny))
    biases[present] = 0
    if len(present) > 1:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = LogisticRegression(max_iter=_MOST_ITERATIONS)
            model.fit(rows.x, labels, rows.counts * rows.weights)
        # Of two classes, only the second has a logit there.
        signs = np.array([-0.5, 0.5]) if len(present) == 2 else np.ones(len(present))
        weights[present] = signs[:, None] * model.coef_
        biases[present] = signs * model.intercept_
    return weights, biases
