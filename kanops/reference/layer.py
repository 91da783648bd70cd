"""A layer of any basis: the formula in the docstring of `Edges`."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from kanops.edges import Edges
from kanops.precision import HALF_DTYPES, autocast_dtype
from kanops.reference.fourier import fourier_basis
from kanops.reference.polynomial import polynomial_basis
from kanops.reference.rbf import rbf_basis
from kanops.reference.ridge import ridge_basis
from kanops.reference.spline import spline_basis
from kanops.reference.wavelet import WAVELET_FUNCTIONS

# By the name of the basis. Each takes x, the table and the variant.
_EXPANSIONS: dict[str, Callable[[Tensor, Tensor, int], Tensor]] = {
    "spline": spline_basis,
    "polynomial": lambda x, table, variant: polynomial_basis(x, table, squash=variant > 0),
    "fourier": lambda x, table, _: fourier_basis(x, table),
    "rbf": lambda x, table, _: rbf_basis(x, table),
    "ridge": ridge_basis,
}


def expand(x: Tensor, edges: Edges) -> Tensor:
    """Evaluates every term of a basis that has features: (..., I) -> (..., I, B)."""
    assert edges.table is not None
    return _EXPANSIONS[edges.basis.name](x, edges.table.to(x.dtype), edges.variant)


def scaled_weight(edges: Edges) -> Tensor:
    return edges.weight if edges.scale is None else edges.weight * edges.scale.unsqueeze(-1)


def edge_values(x: Tensor, edges: Edges) -> Tensor:
    """Evaluates each edge's function at its input: (..., I) -> (..., O, I)."""
    if not edges.basis.has_features:
        assert edges.shift is not None and edges.scale is not None
        psi = WAVELET_FUNCTIONS[edges.variant]
        return edges.weight * psi((x.unsqueeze(-2) - edges.shift) / edges.scale)
    pattern = "...gim,goim->...goi" if edges.weight.dim() == 4 else "...im,oim->...oi"
    values = torch.einsum(pattern, expand(x, edges), scaled_weight(edges))
    if edges.base is not None:
        values = values + edges.base * functional.silu(x).unsqueeze(-2)
    return values


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """Returns x W^T, for each group if the weight has groups."""
    if weight.dim() == 3:
        return torch.einsum("...gk,gok->...go", x, weight)
    return functional.linear(x, weight)


def layer(x: Tensor, edges: Edges, expand: Callable[[Tensor, Edges], Tensor] = expand) -> Tensor:
    """(..., [G,] I) -> (..., [G,] O). Half precision is computed in float32."""
    if x.dtype in HALF_DTYPES:
        return layer(x.float(), edges.map(Tensor.float), expand).to(x.dtype)
    if autocast_dtype(x) is not None:
        with torch.autocast(x.device.type, enabled=False):
            return layer(x, edges, expand)
    if edges.basis.has_features:
        y = linear(expand(x, edges).flatten(-2), scaled_weight(edges).flatten(-2))
        if edges.base is not None:
            y = y + linear(functional.silu(x), edges.base)
    else:
        y = edge_values(x, edges).sum(-1)
    return y if edges.bias is None else y + edges.bias
