"""Turns the arguments of each function in `kanops.functional` into the `Edges` that it runs.

Only what decides the variant is checked here. `backends.checks` holds the rest to the weight.
"""

from collections.abc import Sequence

from torch import Tensor

from kanops.arguments import check_choice
from kanops.bases import (
    FOURIER,
    MAX_SPLINE_ORDER,
    POLYNOMIAL,
    PROFILES,
    RBF,
    RIDGE,
    SPLINE,
    WAVELET,
    WAVELETS,
)
from kanops.edges import Edges
from kanops.ops.constants import constant
from kanops.ops.recurrences import Recurrence, check_table, resolve_family
from kanops.precision import accumulation_dtype

BUMPS = ("gaussian", "sech2", "quartic")

Family = str | Tensor | Sequence[Sequence[float]] | Recurrence


def _count_terms(weight: Tensor) -> int:
    shape = weight.shape
    if len(shape) not in (3, 4) or not shape[-1]:
        raise ValueError(
            f"the weight must have shape ([groups,] out_features, in_features, terms); "
            f"got {tuple(shape)}"
        )
    return int(shape[-1])


def spline_edges(
    weight: Tensor,
    grid: Tensor,
    base_weight: Tensor | None = None,
    scale: Tensor | None = None,
    bias: Tensor | None = None,
) -> Edges:
    terms = _count_terms(weight)
    order = int(grid.shape[-1]) - terms - 1 if grid.dim() else 0
    if not 1 <= order <= MAX_SPLINE_ORDER or order >= terms:
        width = "".join(f"{size}, " for size in (*weight.shape[:-3], weight.shape[-2]))
        raise ValueError(
            f"the grid has shape {tuple(grid.shape)}, expected ({width}{terms} + order + 1) "
            f"with an order from 1 to {MAX_SPLINE_ORDER} and below the {terms} terms"
        )
    return Edges(SPLINE, order, weight, scale, None, base_weight, bias, grid)


def polynomial_edges(
    weight: Tensor,
    family: Family = "chebyshev",
    bias: Tensor | None = None,
    *,
    alpha: float | None = None,
    squash: bool | None = None,
) -> Edges:
    dtype = accumulation_dtype(weight.dtype)
    if isinstance(family, Tensor):
        check_table(tuple(family.shape), _count_terms(weight), alpha)
        variant = POLYNOMIAL.OF_TANH if squash is None or squash else POLYNOMIAL.OF_X
        return Edges(POLYNOMIAL, variant, weight, bias=bias, table=family.to(weight.device, dtype))
    if not isinstance(family, Recurrence):  # A layer has resolved its own.
        family = resolve_family(family, _count_terms(weight), alpha, squash)
    table = constant(family.rows, dtype, weight.device)
    return Edges(POLYNOMIAL, family.variant, weight, bias=bias, table=table)


def wavelet_edges(
    weight: Tensor,
    scale: Tensor,
    translation: Tensor,
    wavelet: str = "mexican_hat",
    bias: Tensor | None = None,
) -> Edges:
    check_choice("wavelet", wavelet, WAVELETS)
    return Edges(WAVELET, WAVELETS.index(wavelet), weight, scale, translation, bias=bias)


def fourier_edges(weight: Tensor, frequencies: Tensor, bias: Tensor | None = None) -> Edges:
    if frequencies.dim() != 1:
        raise ValueError(f"frequencies must have shape (count,); got {tuple(frequencies.shape)}")
    count = frequencies.shape[0]
    if weight.dim() not in (4, 5) or weight.shape[-2:] != (count, 2):
        raise ValueError(
            f"the weight must have shape ([groups,] out_features, in_features, {count}, 2) for "
            f"{count} frequencies; got {tuple(weight.shape)}"
        )
    return Edges(FOURIER, 0, weight.flatten(-2), bias=bias, table=frequencies)


def rbf_edges(
    weight: Tensor,
    grid: Tensor,
    base_weight: Tensor | None = None,
    bias: Tensor | None = None,
    *,
    bump: str = "gaussian",
) -> Edges:
    if bump == "gaussian" and grid.dim() == 2:
        return Edges(RBF, 0, weight, base=base_weight, bias=bias, table=grid)
    check_choice("bump", bump, BUMPS)
    shared = (_count_terms(weight), 2)
    per_input = (*weight.shape[:-3], weight.shape[-2], *shared)
    if grid.shape not in (shared, per_input):
        raise ValueError(
            f"the grid has shape {tuple(grid.shape)}, expected {shared} or {per_input}"
        )
    _, lines = RBF.to_ridges(0, grid)
    table = lines.expand(*per_input[:-1], -1)
    return Edges(RIDGE, PROFILES.index(bump), weight, base=base_weight, bias=bias, table=table)


def linear_edges(weight: Tensor, bias: Tensor | None) -> Edges:
    """Describes `nn.functional.linear`, as a polynomial layer whose one term is x."""
    table = constant(((1.0, 0.0, 0.0),), weight.dtype, weight.device)
    return Edges(POLYNOMIAL, POLYNOMIAL.OF_X, weight.unsqueeze(-1), bias=bias, table=table)
