"""Finishing expressions on all the data, and choosing among them."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from kanops.symbolic.constant_fitting import EXACT_ERROR, Objective, round_decimals, snap_constants
from kanops.symbolic.expression import Array, Inputs, Sum, monomial, with_free_constants
from kanops.symbolic.formula_list import Candidate
from kanops.symbolic.noise import spread_of
from kanops.symbolic.sympy_conversion import from_sympy, shortest_spelling, to_sympy

# With this weight for each row, a snap has to be within some three standard errors.
_WEIGHT_PER_ROW = 0.25
_UNTRUSTED_ROWS = 5  # Few rows tell their own noise poorly, which widens that as Student's t does.

# A simpler expression is preferred unless it is worse by so many standard errors, or by this share
# of the best one's squared error.
_STANDARD_ERRORS = 2
_LARGEST_EXCESS = 0.5
_ROUNDING = 1e-13


class Table(NamedTuple):
    x: Array
    y: Array
    scales: Array | None = None  # of each row's error

    def take(self, rows: Array) -> "Table":
        return Table(self.x[rows], self.y[rows], None if self.scales is None else self.scales[rows])


class Selection(NamedTuple):
    chosen: Candidate
    tree: Sum
    predicted: Array  # on all the rows
    scales: Array  # of their errors
    held_out_error: float  # the RMS of the scaled residuals


def _finish(tree: Sum, data: Table, symbols: Sequence[Any], floor: float) -> tuple[Sum, Any]:
    """Returns the tree with its final numbers, and that as a SymPy expression."""
    weight = _WEIGHT_PER_ROW * max(len(data.y) - _UNTRUSTED_ROWS, 1)
    objective = Objective(data.x, data.y, weight, floor, data.scales)
    # A number that was made exact on fewer rows may not hold on all of them.
    starts = (with_free_constants(tree, objective.x), tree.copy())
    tree = min((snap_constants(start, objective) for start in starts), key=lambda s: s.score).tree
    digits = round_decimals(tree, objective)
    expression = to_sympy(tree, symbols, digits)
    # SymPy raises all kinds of errors on what it cannot factor or evaluate.
    with contextlib.suppress(Exception):
        expression = shortest_spelling(expression, symbols, data.x)
    return tree, expression


def refit_expression(
    expression: Any, symbols: Sequence[Any], x: Array, y: Array, floor: float
) -> Candidate:
    with np.errstate(all="ignore"):
        tree, expression = _finish(from_sympy(expression, symbols), Table(x, y), symbols, floor)
        error = Objective(x, y, weight=0).error(tree)
    return Candidate(expression, math.sqrt(error), tree.complexity())


def _held_out_residuals(tree: Sum, data: Table, held_rows: Array) -> Array:
    """With no rows held out, each residual is what it would be had the fit left its row out."""
    objective = Objective(data.x, data.y, weight=0, scales=data.scales)
    residuals, jacobian = objective.linearize(tree)
    if len(held_rows) or not len(jacobian) or not np.isfinite(jacobian).all():
        return residuals[held_rows] if len(held_rows) else residuals
    leverages = (np.linalg.qr(jacobian.T)[0] ** 2).sum(1)
    return residuals / (1 - leverages)


def select_simplest(
    trees: list[Sum], data: Table, held_count: int, symbols: Sequence[Any]
) -> tuple[Selection, list[Candidate]]:
    """Returns the simplest that is not clearly worse than the best on held-out rows, and all.

    The first `held_count` rows are held out, and `data` has scales.
    """
    assert data.scales is not None
    held_rows, train_rows = np.split(np.arange(len(data.y)), [held_count])
    train = data.take(train_rows)
    held_scales = data.scales[held_rows] if held_count else data.scales
    spread = spread_of(data.y)
    by_expression: dict[Any, tuple[Candidate, Array, Sum]] = {}

    def add_candidate(tree: Sum, expression: Any) -> None:
        residuals = _held_out_residuals(tree, data, held_rows)
        error = math.sqrt(np.mean((residuals * (held_scales / spread)) ** 2))
        if np.isfinite(residuals**2).all():
            candidate = Candidate(expression, error, tree.complexity())
            by_expression[expression] = (candidate, residuals**2, tree)

    mean = float(train.y.mean())
    add_candidate(monomial([], gain=mean), sympy.Float(mean))
    for tree in trees:
        # It may overflow on rows that the search did not look at.
        with contextlib.suppress(ArithmeticError, ValueError):
            add_candidate(*_finish(tree, train, symbols, EXACT_ERROR))

    ordered = sorted(by_expression.values(), key=lambda found: found[0].size)
    best = min((squares for _, squares, _ in ordered), key=np.mean)
    chosen, squares, tree = next(found for found in ordered if _is_as_good(found[1], best))
    predicted = tree.values(Inputs(data.x))
    selection = Selection(chosen, tree, predicted, data.scales, math.sqrt(squares.mean()))
    return selection, [candidate for candidate, _, _ in ordered]


def _is_as_good(squares: Array, best: Array) -> bool:
    excess = squares - best
    doubt = _STANDARD_ERRORS * excess.std() / math.sqrt(len(excess))
    return bool(excess.mean() <= min(doubt, _LARGEST_EXCESS * best.mean()) + _ROUNDING)
