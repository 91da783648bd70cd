"""Polynomial families, from a name or a caller's table to the rows that the kernels take."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from kanops.arguments import check_choice
from kanops.bases import POLYNOMIAL
from kanops.reference import polynomial as reference
from kanops.torch_private import constant_to_compiler

Rows = tuple[tuple[float, ...], ...]

_KEPT_FAMILIES = 256  # Far more than any model has.

# A larger term's weights would be so small that float16 loses their digits.
_LARGEST_SMALL_TERM = 64
_BOUND_POINTS = 16  # Terms are tried at so many points on each side of zero, the ends included.


class _Family(NamedTuple):
    recurrence: Callable[..., reference.Recurrence]  # It takes the degree, and any alpha.
    usual_alpha: float | None = None
    alpha_bound: float = -math.inf  # Orthogonality needs an alpha above this.


FAMILIES = {
    "bessel": _Family(reference.bessel_recurrence),
    "chebyshev": _Family(reference.chebyshev_recurrence),
    "chebyshev_u": _Family(reference.chebyshev_u_recurrence),
    "fibonacci": _Family(reference.fibonacci_recurrence),
    "gegenbauer": _Family(reference.gegenbauer_recurrence, usual_alpha=1.0, alpha_bound=-0.5),
    "hermite": _Family(reference.hermite_recurrence),
    "hermite_e": _Family(reference.hermite_e_recurrence),
    "laguerre": _Family(reference.laguerre_recurrence, usual_alpha=0.0, alpha_bound=-1.0),
    "legendre": _Family(reference.legendre_recurrence),
    "lucas": _Family(reference.lucas_recurrence),
    "taylor": _Family(reference.taylor_recurrence),
}


class Recurrence(NamedTuple):
    """A family as a layer needs it. kanops/reference/polynomial.py says what the rows mean."""

    rows: Rows
    variant: int


def check_rows(table: Any) -> Rows:
    """Takes a tensor, an array or nested sequences."""
    expected = "a family is a name, or a (degree + 1, 3) table of finite numbers"
    try:
        rows = tuple([tuple([float(value) for value in row]) for row in table])
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {table!r}") from None
    if not rows or any(len(row) != 3 or not all(map(math.isfinite, row)) for row in rows):
        raise ValueError(f"{expected}; got {table!r}")
    return rows


def check_table(shape: tuple[int, ...], terms: int, alpha: float | None) -> None:
    if alpha is not None:
        raise ValueError("alpha is for a named family, and not for a recurrence table")
    if shape != (terms, 3):
        raise ValueError(
            f"the recurrence table has shape {shape}, expected {(terms, 3)} for degree {terms - 1}"
        )


def resolve_family(family: Any, terms: int, alpha: float | None, squash: bool | None) -> Recurrence:
    """Takes a name, or a table of constants."""
    if isinstance(family, str):
        return Recurrence(*_find_for_compiler(family, terms - 1, alpha, squash))
    rows = check_rows(family)
    check_table((len(rows), 3), terms, alpha)
    return build_recurrence(rows, squash is None or squash)


def build_recurrence(table: Sequence[Sequence[float]], squash: bool) -> Recurrence:
    rows = tuple(map(tuple, table))
    return Recurrence(rows, _choose_variant(rows) if squash else POLYNOMIAL.OF_X)


def _choose_variant(rows: Rows) -> int:
    for step in range(-_BOUND_POINTS, _BOUND_POINTS + 1):
        term, previous = 1.0, 0.0
        for a, b, c in rows:
            term, previous = (a * step / _BOUND_POINTS + b) * term - c * previous, term
            if abs(term) > _LARGEST_SMALL_TERM:
                return POLYNOMIAL.OF_TANH
    return POLYNOMIAL.SMALL_OF_TANH


@constant_to_compiler
def _find_for_compiler(
    name: str, degree: int, alpha: float | None, squash: bool | None
) -> tuple[Rows, int]:
    """The compiler cannot look into a cache, but takes this plain tuple as a constant."""
    rows, variant = _find_recurrence(name, degree, alpha, squash)
    return rows, variant


@lru_cache(_KEPT_FAMILIES)
def _find_recurrence(
    name: str, degree: int, alpha: float | None, squash: bool | None
) -> Recurrence:
    check_choice("family", name, FAMILIES)
    recurrence, usual_alpha, bound = FAMILIES[name]
    if usual_alpha is None:
        if alpha is not None:
            raise ValueError(f"the {name} family takes no alpha")
        rows = recurrence(degree)
    else:
        alpha = usual_alpha if alpha is None else alpha
        if not bound < alpha < math.inf:
            raise ValueError(f"alpha must be finite and above {bound} for {name}, got {alpha}")
        if name == "gegenbauer" and alpha == 0:
            raise ValueError('Gegenbauer polynomials vanish at alpha=0; use "chebyshev"')
        rows = recurrence(degree, alpha)
    return build_recurrence(rows[: degree + 1], name != "taylor" if squash is None else squash)
