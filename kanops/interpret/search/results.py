"""Finishing formulas on all the data, and choosing among them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kanops.interpret.formulas import Candidate
from kanops.interpret.search import algebra, polish, shapes
from kanops.interpret.search.polish import Data
from kanops.interpret.search.tree import Array, Sum


def finished(
    tree: Sum, x: Array, y: Array, symbols: Sequence[Any], floor: float = polish.EXACT
) -> tuple[Sum, Any]:
    """With so many rows, a snap has to be within some three standard errors."""
    data = Data(x, y, len(y) / 4, floor)
    tree = min(
        (polish.tidy(t, data) for t in (shapes.loosened(tree, data), tree.copy())),
        key=lambda s: s.score,
    ).tree
    return tree, algebra.to_sympy(tree, symbols, polish.shortened(tree, data))


def ranked(
    trees: list[Sum], train: tuple[Array, Array], held: tuple[Array, Array], symbols: Sequence[Any]
) -> tuple[Candidate, list[Candidate]]:
    """The simplest that is not clearly worse than the best on the held-out rows; and all."""
    data, spread, rows = Data(*held, 0), float(np.concatenate([train[1], held[1]]).std()) or 1.0, {}
    for tree in trees:
        tree, expression = finished(tree, *train, symbols)
        squares = ((tree.evaluate(data.x)[0] - data.y) / spread) ** 2
        if np.isfinite(squares).all():
            rows[expression] = (
                Candidate(expression, math.sqrt(squares.mean()), tree.complexity()),
                squares,
            )
    ordered = sorted(rows.values(), key=lambda row: row[0].size)
    least = min((squares for _, squares in ordered), key=np.mean)

    def supported(squares: Array) -> bool:
        excess = squares - least
        doubt = min(2 * excess.std() / math.sqrt(len(excess)), 0.5 * least.mean())
        return bool(excess.mean() <= doubt + 1e-13)

    return next(c for c, squares in ordered if supported(squares)), [c for c, _ in ordered]


def simplified(
    expression: Any, symbols: Sequence[Any], x: Array, y: Array, floor: float
) -> Candidate:
    with np.errstate(all="ignore"):
        tree, expression = finished(algebra.from_sympy(expression, symbols), x, y, symbols, floor)
        return Candidate(expression, math.sqrt(Data(x, y, 0).error(tree)), tree.complexity())
