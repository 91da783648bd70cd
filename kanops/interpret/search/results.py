"""Finishing formulas on all the data, and choosing among them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from kanops.interpret.search import Candidate, algebra, polish, shapes, wording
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
    expression = algebra.to_sympy(tree, symbols, polish.shortened(tree, data))
    return tree, wording.shortest(expression, symbols, x)


def ranked(
    trees: list[Sum], train: tuple[Array, Array], held: tuple[Array, Array], symbols: Sequence[Any]
) -> tuple[Candidate, list[Candidate]]:
    """The simplest that is not clearly worse than the best on the held-out rows; and all."""
    data, spread, rows = Data(*held, 0), float(np.concatenate([train[1], held[1]]).std()) or 1.0, {}
    mean = float(train[1].mean())
    flat = ((mean - data.y) / spread) ** 2
    rows[sympy.Float(mean)] = Candidate(sympy.Float(mean), math.sqrt(flat.mean()), 3.0), flat
    for tree in trees:
        try:
            tree, expression = finished(tree, *train, symbols)
        except ArithmeticError:  # it overflows on rows that the search did not look at
            continue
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
