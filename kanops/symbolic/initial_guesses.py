"""The expressions that the search starts from: a power law, sparse polynomials and spline KANs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from kanops.interpret.pruning import prune
from kanops.nn.network import KAN, Width
from kanops.seeding import forked_generators
from kanops.symbolic.constant_fitting import Objective
from kanops.symbolic.edge_replacement import symbolize
from kanops.symbolic.expression import Array, Factor, Number, Sum, Term, monomial
from kanops.symbolic.formulas import formula
from kanops.symbolic.sympy_conversion import from_sympy
from kanops.training.fit import fit

# The polynomials have the powers and the length of most laws, while their table stays small.
_HIGHEST_DEGREE = 6
_LOWEST_POWER = -2
_HIGHEST_POWER = 3
_MOST_MONOMIALS = 4000
_MOST_TERMS = 6
_ROWS_PER_TERM = 3
_SWAP_ROUNDS = 3  # Each chosen monomial is reconsidered so often.
_LEAST_NEW_VARIANCE = 1e-10  # A monomial that adds less is a combination of the chosen ones.

# The widths after the inputs: a sum, a function of a sum, a product, a second start, two sums.
_NETWORK_SHAPES: tuple[list[Width], ...] = ([1], [1, 1], [[0, 1]], [1, 1], [2, 1])
# A rough fit on few rows is enough to show each edge's function.
_NETWORK_ROWS = 600
_NETWORK_GRIDS = (3, 6)
_NETWORK_STEPS = 3


def fit_outer_gains(tree: Sum, objective: Objective) -> Sum:
    """Sets the outermost gains to their least-squares values, and returns the tree."""
    x = objective.x
    columns = np.stack([np.broadcast_to(term.values(x), x.rows) for term in tree.terms], 1)
    columns = columns / objective.scales[:, None]
    if np.isfinite(np.linalg.norm(columns, axis=0)).all():
        factors = _least_squares(columns, objective.y / objective.scales)
        for term, factor in zip(tree.terms, factors, strict=True):
            term.gain.set_free(term.gain.value * factor)
    return tree


def _least_squares(columns: Array, target: Array) -> list[float]:
    size = np.linalg.norm(columns, axis=0) + 1e-300
    return (np.linalg.lstsq(columns / size, target, rcond=None)[0] / size).tolist()


def guess_power_law(objective: Objective, with_exponential: bool = False) -> Sum:
    """Regresses log |y| on the logarithms of the positive inputs, and if asked on all inputs."""
    x = objective.x
    used = [n for n, is_positive in enumerate(x.is_positive) if is_positive]
    linear = list(range(len(x.columns))) if with_exponential else []
    sizes = np.maximum(np.abs(objective.y), np.finfo(float).tiny)
    # A row counts less if its error may be as large as its value.
    weights = np.minimum(sizes / objective.scales, 1)
    columns = np.column_stack([*x.logs[used], *x.columns[linear], np.ones(x.rows)])
    solution = _least_squares(columns * weights[:, None], np.log(sizes) * weights)
    factors = [Factor(n, Number(solution.pop(0))) for n in used]
    if with_exponential:
        terms = [Term(Number(solution.pop(0)), [Factor(n, Number.rational(1))]) for n in linear]
        factors.append(Factor(Sum(terms), function="exp"))
    return fit_outer_gains(monomial(factors), objective)


class _Transform(NamedTuple):
    """A function of y that may be a polynomial."""

    target: Array
    weights: Array  # They turn an error in the target into one in y.
    invert: Callable[[Sum], Sum]


def _transforms(y: Array) -> list[_Transform]:
    found = [_Transform(y, np.ones_like(y), lambda tree: tree)]
    sign = 1.0 if np.median(y) > 0 else -1.0
    if not (sign * y > 0).all():
        return found

    def take_root(power: int, tree: Sum) -> Sum:
        return monomial([Factor(tree, Number.rational(1 / power))], sign)

    def exponentiate(tree: Sum) -> Sum:
        return monomial([Factor(tree, function="exp")], sign)

    for power in (2, -1, -2):
        found.append(_Transform((sign * y) ** power, y ** (1 - power), partial(take_root, power)))
    found.append(_Transform(np.log(sign * y), y, exponentiate))
    return found


def guess_polynomials(objective: Objective) -> Iterator[Sum]:
    """Yields short sums of products of whole powers, that fit y or a simple function of it."""
    powers = np.array(_monomial_powers(objective.x.is_positive))
    # In units of each input's usual size, no power overflows.
    units = np.median(np.abs(objective.x.columns), axis=1)
    units[units == 0] = 1
    monomials = np.prod((objective.x.columns.T / units)[:, None, :] ** powers, -1)
    monomials = np.nan_to_num(monomials, posinf=0, neginf=0)
    most_terms = min(_MOST_TERMS, len(powers), len(objective.y) // _ROWS_PER_TERM)
    for transform in _transforms(objective.y):
        weights = transform.weights / objective.scales
        columns = monomials * weights[:, None]
        target = transform.target * weights
        if not np.isfinite(np.linalg.norm(columns) + np.linalg.norm(target)):
            continue
        for chosen in _select_columns(columns, target, most_terms):
            terms = []
            for column, gain in zip(
                chosen, _least_squares(columns[:, chosen], target), strict=True
            ):
                gain /= float(np.prod(units ** powers[column]))
                own = enumerate(powers[column].tolist())
                terms.append(
                    Term(Number(gain), [Factor(n, Number.rational(p)) for n, p in own if p])
                )
            yield transform.invert(Sum(terms))


def _monomial_powers(is_positive: list[bool]) -> list[tuple[int, ...]]:
    """Lists every product of small powers, up to the highest degree that is not too many."""
    steps = [(1, -1) if positive else (1,) for positive in is_positive]
    latest = {(0,) * len(steps)}
    found = set(latest)
    for _ in range(_HIGHEST_DEGREE):
        latest = {
            (*powers[:n], powers[n] + step, *powers[n + 1 :])
            for powers in latest
            for n, own_steps in enumerate(steps)
            for step in own_steps
            if _LOWEST_POWER <= powers[n] + step <= _HIGHEST_POWER
        } - found
        if len(found) + len(latest) > _MOST_MONOMIALS:
            break
        found |= latest
    return sorted(found)


def _select_columns(columns: Array, target: Array, most: int) -> Iterator[list[int]]:
    """Yields greedy choices of growing length. Swaps improve each, since powers are so alike."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    def best_beside(chosen: list[int]) -> int:
        basis = np.linalg.qr(columns[:, chosen])[0]
        residual = target - basis @ (basis.T @ target)
        new_variance = 1 - ((basis.T @ columns) ** 2).sum(0)
        new_variance = np.where(new_variance > _LEAST_NEW_VARIANCE, new_variance, np.inf)
        return int(np.argmax((residual @ columns) ** 2 / new_variance))

    chosen: list[int] = []
    for _ in range(most):
        chosen.append(best_beside(chosen))
        for _ in range(_SWAP_ROUNDS * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        yield list(chosen)


def guess_from_networks(x: Array, y: Array, seed: int) -> Iterator[tuple[Sum, float]]:
    """Yields each KAN's formula, and its splines' own relative squared error on held-out rows.

    A formula that the search cannot take in is left out.
    """
    x, y = x[:_NETWORK_ROWS], y[:_NETWORK_ROWS]
    inputs = torch.from_numpy(x)
    targets = torch.from_numpy(y).unsqueeze(1)
    for number, widths in enumerate(_NETWORK_SHAPES):
        with forked_generators(seed=seed + number):
            model = KAN(
                [x.shape[1], *widths], _NETWORK_GRIDS[0], grid_eps=1, bias=True, dtype=torch.float64
            )
        try:
            with warnings.catch_warnings(action="ignore"):  # A poor fit is only a poor guess.
                history = fit(
                    model,
                    inputs,
                    targets,
                    steps=_NETWORK_STEPS,
                    optimizer="lbfgs",
                    grids=_NETWORK_GRIDS,
                    seed=seed,
                    progress=False,
                )
                prune(model, inputs)
                found = formula(symbolize(model, inputs, targets, min_r2=0))
            tree = from_sympy(found[0], found.symbols)
        except (ArithmeticError, ValueError, TypeError):
            continue
        yield tree, min(history.validation) / float(y.var())
