"""Every shape, dtype and device is checked here before a kernel sees an address."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.bases import Basis
from kanops.edges import MAX_DERIVATIVE, Derivative, Edges, Routing, Sizes
from kanops.precision import FLOAT_DTYPES, HALF_DTYPES, autocast_dtype
from kanops.reference.rational import DENOMINATOR_TERMS, NUMERATOR_TERMS

Shape = tuple[int, ...]

# What errors call the tensors of `Edges`.
_TENSOR_LABELS = ("weight", "scale", "shift", "base weight", "bias", "grid")


def check_input(x: Tensor, weight: Tensor, width: Shape) -> None:
    """Checks the user's side of a call. `width` is what the last dimensions of x must be."""
    if not isinstance(x, Tensor):
        raise TypeError(f"the input must be a tensor, got {type(x).__name__}")
    if width and x.shape[-len(width) :] != width:
        names = "groups, in_features" if len(width) == 2 else "in_features"
        raise ValueError(
            f"the input must have shape (..., {', '.join(map(str, width))}), that is "
            f"(..., {names}); got {tuple(x.shape)}"
        )
    if x.device != weight.device:
        raise ValueError(f"the input is on {x.device} but the layer is on {weight.device}")
    if x.layout != torch.strided:
        raise TypeError(f"the input must be dense, got {x.layout}; call .to_dense()")


def result_dtype(x: Tensor, weight: Tensor) -> torch.dtype:
    """Returns autocast's dtype where it applies, as nn.Linear would, and otherwise x's.

    x itself is never rounded to autocast's dtype, since that would move it within its span.
    """
    if x.dtype not in FLOAT_DTYPES:
        raise TypeError(
            f"the input must be floating point like the layer ({weight.dtype}), got {x.dtype}"
        )
    lowered = autocast_dtype(x)
    if lowered is not None and torch.float64 not in (x.dtype, weight.dtype):
        return lowered
    if x.dtype != weight.dtype:
        raise TypeError(
            f"the input is {x.dtype} but the layer is {weight.dtype}; convert one with .to()"
        )
    return x.dtype


class _ExpectedShapes(NamedTuple):
    """What follows from the shapes of a layer's weight and of x."""

    tensors: tuple[Shape | None, ...]  # of the tensors in Edges
    width: Shape  # what the last dimensions of x must be
    sizes: Sizes | None  # None if they are not
    output: Shape


def _list_shapes(basis: Basis, variant: int, weight: Shape) -> tuple[Shape | None, ...]:
    """Returns the shapes that the tensors in Edges must have, given the weight's."""
    edge_shape = weight[:-1] if basis.has_features else weight
    if len(edge_shape) not in (2, 3) or 0 in weight:
        last = ", terms" if basis.has_features else ""
        raise ValueError(
            f"the weight of a layer cannot have shape {weight}; "
            f"expected ([groups,] out_features, in_features{last}), none of them 0"
        )
    terms = weight[-1] if basis.has_features else 1
    if not basis.is_valid(variant, terms):
        raise ValueError(f"there is no {basis.name} basis of variant {variant} with {terms} terms")
    table = basis.table_shape(variant, terms)
    if table is not None and basis.has_table_per_input:
        table = (*edge_shape[:-2], edge_shape[-1], *table)
    return (weight, edge_shape, edge_shape, edge_shape, edge_shape[:-1], table)


@lru_cache(maxsize=1024)
def _expected_shapes(
    basis: Basis, variant: int, weight: torch.Size, x: torch.Size
) -> _ExpectedShapes:
    tensors = _list_shapes(basis, variant, tuple(weight))
    edge_shape = weight[:-1] if basis.has_features else weight
    groups, outputs, inputs = edge_shape if len(edge_shape) == 3 else (1, *edge_shape)
    width = (*edge_shape[:-2], inputs)
    sizes = None
    if x[-len(width) :] == width:
        terms = weight.numel() // edge_shape.numel()
        sizes = Sizes(x.numel() // (groups * inputs), groups, inputs, outputs, terms)
    return _ExpectedShapes(tensors, width, sizes, output=(*x[:-1], outputs))


def check_shapes(edges: Edges) -> None:
    """Checks the tensors against each other, for calls that no kernel's checks will see."""
    *shapes, table_shape = _list_shapes(edges.basis, edges.variant, tuple(edges.weight.shape))
    table = edges.table
    if table is not None and table_shape is not None and not edges.basis.has_table_per_input:
        has_table_per_group = table.dim() > len(table_shape)
        if has_table_per_group:
            table_shape = (*edges.shape()[:-2], *table_shape)
    for name, t, shape in zip(_TENSOR_LABELS, edges.tensors(), (*shapes, table_shape), strict=True):
        if t is not None and t.shape != shape:
            raise ValueError(f"the layer's {name} has shape {tuple(t.shape)}, expected {shape}")


def check_layer(x: Tensor, edges: Edges) -> tuple[Sizes, Edges, Shape]:
    """Returns a call's sizes, its edges made contiguous and its output's shape."""
    basis, variant, weight, scale, shift, base, _, table = edges
    expected = _expected_shapes(basis, variant, weight.shape, x.shape)
    if basis.has_features:
        if table is None or shift is not None:
            raise ValueError("wavelets alone take a shift, and all other bases a table")
    elif scale is None or shift is None or base is not None or table is not None:
        raise ValueError("wavelet edges need a scale and a shift, and have no base branch or table")
    if expected.sizes is None or x.layout is not torch.strided:
        check_input(x, weight, expected.width)
    assert expected.sizes is not None
    dtype = x.dtype
    if dtype not in FLOAT_DTYPES:
        raise TypeError(f"the input must be floating point, got {dtype}")

    # Nearly every call passes this one quick test, and so builds no new `Edges`.
    on_cpu = x.is_cpu  # Comparing devices takes several times as long as reading this.
    for t, shape in zip(edges[2:], expected.tensors, strict=True):
        if t is None:
            continue
        is_beside_x = t.is_cpu if on_cpu else t.device == x.device
        if not (is_beside_x and t.shape == shape and t.dtype is dtype and t.is_contiguous()):
            return expected.sizes, _check_each_tensor(x, edges, expected), expected.output
    return expected.sizes, edges, expected.output


def _check_each_tensor(x: Tensor, edges: Edges, expected: _ExpectedShapes) -> Edges:
    check_input(x, edges.weight, expected.width)
    check_shapes(edges)
    tensors = [
        None if t is None else _check_tensor(label, t, t.shape, x.dtype, x.device)
        for label, t in zip(_TENSOR_LABELS, edges.tensors(), strict=True)
    ]
    return Edges(edges.basis, edges.variant, *tensors)  # type: ignore[arg-type]


def _check_tensor(
    name: str, t: Tensor, shape: Shape | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Returns the tensor, made contiguous."""
    if t.shape != shape:
        raise ValueError(f"the layer's {name} has shape {tuple(t.shape)}, expected {shape}")
    # Half-precision inputs reach only back ends that read each tensor in its own dtype.
    if t.dtype != dtype and not (dtype in HALF_DTYPES and t.dtype in FLOAT_DTYPES):
        raise TypeError(f"the layer's {name} is {t.dtype}, expected {dtype}")
    if t.device != device:
        raise ValueError(f"the layer's {name} is on {t.device}, expected {device}")
    return t.contiguous()


def check_rational(x: Tensor, numerator: Tensor, denominator: Tensor) -> None:
    check_input(x, numerator, ())
    check_input(x, denominator, ())
    result_dtype(x, numerator)
    result_dtype(x, denominator)
    if denominator.dim() != 2 or denominator.shape[1] != DENOMINATOR_TERMS or not len(denominator):
        raise ValueError(
            f"the denominator must have shape (groups, {DENOMINATOR_TERMS}); "
            f"got {tuple(denominator.shape)}"
        )
    groups = len(denominator)
    if numerator.shape not in ((1, NUMERATOR_TERMS), (groups, NUMERATOR_TERMS)):
        raise ValueError(
            f"the numerator must have shape (1, {NUMERATOR_TERMS}) or "
            f"({groups}, {NUMERATOR_TERMS}); got {tuple(numerator.shape)}"
        )
    if x.dim() == 0 or x.shape[-1] % groups or x.shape[-1] == 0:
        raise ValueError(
            f"the input must have shape (..., channels), where the {groups} groups divide the "
            f"channels; got {tuple(x.shape)}"
        )


def check_derivative(x: Tensor, edges: Edges, derivative: Derivative) -> Derivative:
    by_x, by_scale, multiplier = derivative
    if min(by_x, by_scale) < 0 or by_x + by_scale >= MAX_DERIVATIVE:
        raise ValueError(
            f"the kernels have derivatives below order {MAX_DERIVATIVE}, not {by_x + by_scale}; "
            'use kanops.backend("reference")'
        )
    if (by_scale and edges.basis.has_features) or (multiplier is not None and not by_x):
        raise ValueError("only wavelets have a derivative by scale, and only one by x a multiplier")
    if multiplier is None:
        return derivative
    multiplier = _check_tensor("multiplier", multiplier, x.shape, x.dtype, x.device)
    return Derivative(by_x, by_scale, multiplier)


def check_gradient(dy: Tensor, x: Tensor, y_shape: Shape) -> Tensor:
    if dy.shape != y_shape or dy.device != x.device:
        raise ValueError("the gradient does not have the shape and device of the output")
    return dy.contiguous()


def check_routing(x: Tensor, routing: Routing, experts: list[int]) -> Routing:
    """Checks all but the indices. The kernels check those, where that needs no synchronisation."""
    gates, chosen, pairs, bounds = routing
    if x.dim() != 2 or gates.dim() != 2 or not gates.shape[1]:
        raise ValueError("a mixture takes (rows, in_features) inputs and (rows, top_k) gates")
    if bounds.dim() != 1 or not 0 <= min(experts) <= max(experts) < bounds.shape[0] - 1:
        raise ValueError(f"bounds of shape {tuple(bounds.shape)} do not cover experts {experts}")
    shape = (x.shape[0], gates.shape[1])
    return Routing(
        _check_tensor("gates", gates, shape, x.dtype, x.device),
        _check_tensor("choice of experts", chosen, shape, torch.int64, x.device),
        _check_tensor("row list", pairs, (gates.numel(),), torch.int64, x.device),
        _check_tensor("row bounds", bounds, bounds.shape, torch.int64, x.device),
    )
