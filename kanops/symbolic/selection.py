"""Finishing expressions on all the data, and choosing among them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from kanops.symbolic.constant_fitting import EXACT_ERROR, Objective, round_decimals, snap_constants
from kanops.symbolic.expression import DECIMAL_COST, Array, Inputs, Sum, with_free_constants
from kanops.symbolic.formula_list import Candidate
from kanops.symbolic.sympy_conversion import from_sympy, shortest_spelling, to_sympy

# With this weight for each row, a snap has to be within some three standard errors.
_WEIGHT_PER_ROW = 0.25

# A simpler expression is preferred unless it is worse by so many standard errors, or by this share
# of the best one's squared error.
_STANDARD_ERRORS = 2
_LARGEST_EXCESS = 0.5
_ROUNDING = 1e-13


class Table(NamedTuple):
    x: Array
    y: Array


def _finish(tree: Sum, data: Table, symbols: Sequence[Any], floor: float) -> tuple[Sum, Any]:
    """Returns the tree with its final numbers, and that as a SymPy expression."""
    objective = Objective(data.x, data.y, _WEIGHT_PER_ROW * len(data.y), floor)
    # A number that was made exact on fewer rows may not hold on all of them.
    starts = (with_free_constants(tree, objective.x), tree.copy())
    tree = min((snap_constants(start, objective) for start in starts), key=lambda s: s.score).tree
    digits = round_decimals(tree, objective)
    return tree, shortest_spelling(to_sympy(tree, symbols, digits), symbols, data.x)


def refit_expression(
    expression: Any, symbols: Sequence[Any], x: Array, y: Array, floor: float
) -> Candidate:
    with np.errstate(all="ignore"):
        tree, expression = _finish(from_sympy(expression, symbols), Table(x, y), symbols, floor)
        error = Objective(x, y, weight=0).error(tree)
    return Candidate(expression, math.sqrt(error), tree.complexity())


def select_simplest(
    trees: list[Sum], train: Table, held_out: Table, symbols: Sequence[Any]
) -> tuple[Candidate, list[Candidate]]:
    """Returns the simplest that is not clearly worse than the best on held-out rows, and all."""
    x = Inputs(held_out.x)
    spread = float(np.concatenate([train.y, held_out.y]).std()) or 1.0
    by_expression: dict[Any, tuple[Candidate, Array]] = {}

    def add_candidate(expression: Any, values: Array, size: float) -> None:
        squares = ((values - held_out.y) / spread) ** 2
        if np.isfinite(squares).all():
            by_expression[expression] = (
                Candidate(expression, math.sqrt(squares.mean()), size),
                squares,
            )

    mean = float(train.y.mean())
    add_candidate(sympy.Float(mean), mean, DECIMAL_COST)
    for tree in trees:
        try:
            finished, expression = _finish(tree, train, symbols, EXACT_ERROR)
        except ArithmeticError:  # It overflows on rows that the search did not look at.
            continue
        add_candidate(expression, finished.values(x), finished.complexity())

    ordered = sorted(by_expression.values(), key=lambda pair: pair[0].size)
    best = min((squares for _, squares in ordered), key=np.mean)
    chosen = next(candidate for candidate, squares in ordered if _is_as_good(squares, best))
    return chosen, [candidate for candidate, _ in ordered]


def _is_as_good(squares: Array, best: Array) -> bool:
    excess = squares - best
    doubt = _STANDARD_ERRORS * excess.std() / math.sqrt(len(excess))
    return bool(excess.mean() <= min(doubt, _LARGEST_EXCESS * best.mean()) + _ROUNDING)
