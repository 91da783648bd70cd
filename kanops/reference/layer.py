"""A layer of any basis: the formula in the docstring of `Edges`."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from kanops.edges import Edges, Kind
from kanops.reference.fourier import fourier_basis
from kanops.reference.polynomial import polynomial_basis
from kanops.reference.rbf import rbf_basis
from kanops.reference.spline import spline_basis
from kanops.reference.wavelet import MOTHERS


def basis(x: Tensor, edges: Edges) -> Tensor:
    """(..., I) -> (..., I, B), for every kind but the wavelets."""
    assert edges.table is not None
    table = edges.table.detach().to(x.dtype)
    if edges.kind == Kind.SPLINE:
        return spline_basis(x, table, edges.variant)
    if edges.kind == Kind.POLYNOMIAL:
        return polynomial_basis(x, table, squash=bool(edges.variant))
    if edges.kind == Kind.FOURIER:
        return fourier_basis(x, table)
    return rbf_basis(x, table)


def scaled_weight(edges: Edges) -> Tensor:
    return edges.weight if edges.scale is None else edges.weight * edges.scale.unsqueeze(-1)


def edge_values(x: Tensor, edges: Edges) -> Tensor:
    """Each edge's function at its input: (..., I) -> (..., O, I)."""
    if edges.kind == Kind.WAVELET:
        assert edges.shift is not None and edges.scale is not None
        return edges.weight * MOTHERS[edges.variant]((x.unsqueeze(-2) - edges.shift) / edges.scale)
    pattern = "...gim,goim->...goi" if edges.weight.dim() == 4 else "...im,oim->...oi"
    values = torch.einsum(pattern, basis(x, edges), scaled_weight(edges))
    return values if edges.base is None else values + edges.base * functional.silu(x).unsqueeze(-2)


def linear(x: Tensor, weight: Tensor) -> Tensor:
    """x W^T, for each group if the weight has groups."""
    if weight.dim() == 3:
        return torch.einsum("...gk,gok->...go", x, weight)
    return functional.linear(x, weight)


def widen(edges: Edges) -> Edges:
    """Half-precision edges as float32."""
    return edges.converted(lambda t: t.float())


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    device = "cpu" if x.is_cpu else x.device.type
    if x.is_meta or not torch.is_autocast_enabled(device):
        return None
    return torch.get_autocast_dtype(device)


def layer(x: Tensor, edges: Edges, basis: Callable[[Tensor, Edges], Tensor] = basis) -> Tensor:
    """(..., [G,] I) -> (..., [G,] O). Half precision is computed in float32."""
    if x.dtype.itemsize == 2:
        return layer(x.float(), widen(edges), basis).to(x.dtype)
    if autocast_dtype(x) is not None:
        with torch.autocast(x.device.type, enabled=False):
            return layer(x, edges, basis)
    if edges.kind == Kind.WAVELET:
        y = edge_values(x, edges).sum(-1)
    else:
        y = linear(basis(x, edges).flatten(-2), scaled_weight(edges).flatten(-2))
        if edges.base is not None:
            y = y + linear(functional.silu(x), edges.base)
    return y if edges.bias is None else y + edges.bias
