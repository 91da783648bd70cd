"""Every shape, dtype and device is checked here before a kernel sees an address."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.edges import MAX_SPLINE_ORDER, WAVELETS, Edges, Kind, Routing, Sizes
from kanops.reference.layer import autocast_dtype

FLOATS = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


def check_input(x: Tensor, weight: Tensor, width: tuple[int, ...]) -> None:
    """The user's side of a call. `width` is what the last dimensions of x must be."""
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
    """Autocast's, if it applies, as in nn.Linear. Rounding x to it would move x in its span."""
    dtype = x.dtype
    if dtype not in FLOATS:
        raise TypeError(
            f"the input must be floating point like the layer ({weight.dtype}), got {dtype}"
        )
    if torch.float64 not in (dtype, weight.dtype) and (lowered := autocast_dtype(x)) is not None:
        return lowered
    if dtype != weight.dtype:
        raise TypeError(
            f"the input is {dtype} but the layer is {weight.dtype}; convert one with .to()"
        )
    return dtype


def edge_shape(edges: Edges) -> tuple[int, ...]:
    """([groups,] outputs, inputs)"""
    shape = tuple(edges.weight.shape)
    return shape if edges.kind == Kind.WAVELET else shape[:-1]


def _table_shape(
    kind: int, variant: int, shape: tuple[int, ...], bases: int
) -> tuple[int, ...] | None:
    if kind == Kind.SPLINE and 1 <= variant <= MAX_SPLINE_ORDER and bases > variant:
        return (*shape[:-2], shape[-1], bases + variant + 1)
    if kind == Kind.POLYNOMIAL and variant in (0, 1):
        return (bases, 3)
    if kind == Kind.FOURIER and bases % 2 == 0:
        return (bases // 2,)
    if kind == Kind.RBF:
        return (bases, 2)
    if kind == Kind.WAVELET and 0 <= variant < len(WAVELETS):
        return None
    raise ValueError(f"there is no basis of kind {kind} and variant {variant} with {bases} terms")


class _Layout(NamedTuple):
    shapes: tuple[tuple[int, ...] | None, ...]  # of the tensors in Edges
    width: tuple[int, ...]  # what the last dimensions of x must be
    sizes: Sizes | None  # None if they are not
    output: tuple[int, ...]


@lru_cache(1024)
def _layout(kind: int, variant: int, weight: torch.Size, x: torch.Size) -> _Layout:
    shape = tuple(weight if kind == Kind.WAVELET else weight[:-1])
    if len(shape) not in (2, 3) or not weight.numel():
        raise ValueError(f"the weight of a layer cannot have shape {tuple(weight)}")
    groups, outputs, inputs = shape if len(shape) == 3 else (1, *shape)
    bases = weight.numel() // (groups * outputs * inputs)
    shapes = (weight, shape, shape, shape, shape[:-1], _table_shape(kind, variant, shape, bases))
    width = (*shape[:-2], inputs)
    sizes = Sizes(x.numel() // (groups * inputs), groups, inputs, outputs, bases)
    return _Layout(shapes, width, sizes if x[-len(width) :] == width else None, (*x[:-1], outputs))


_LABELS = ("weight", "scale", "shift", "base weight", "bias", "grid")


def checked(x: Tensor, edges: Edges) -> tuple[Sizes, Edges, tuple[int, ...]]:
    """A call's sizes, its edges made contiguous and its output's shape, once all agree with x."""
    kind, variant, weight, scale, shift, base, _, table = edges
    shapes, width, sizes, output = _layout(kind, variant, weight.shape, x.shape)
    if kind != Kind.WAVELET:
        if table is None or shift is not None:
            raise ValueError("wavelets alone take a shift, and all other bases a table")
    elif scale is None or shift is None or base is not None or table is not None:
        raise ValueError("wavelet edges need a scale and a shift, and have no base branch or table")
    dtype, device = x.dtype, x.device
    if sizes is None or x.layout is not torch.strided:
        check_input(x, weight, width)
    assert sizes is not None
    if dtype not in FLOATS:
        raise TypeError(f"the input must be floating point, got {dtype}")
    for n, t in enumerate(edges[2:]):
        if t is not None and not (
            t.shape == shapes[n] and t.dtype is dtype and t.device == device and t.is_contiguous()
        ):
            break
    else:
        return sizes, edges, output
    check_input(x, weight, width)
    if kind != Kind.SPLINE and table is not None and table.dim() > len(shapes[-1] or ()):
        shapes = (*shapes[:-1], (*width[:-1], *(shapes[-1] or ())))  # a table for each group
    tensors = [
        None if t is None else fit(label, t, shape, dtype, device)
        for label, t, shape in zip(_LABELS, edges[2:], shapes, strict=True)
    ]
    return sizes, Edges(kind, variant, *tensors), output  # type: ignore[arg-type]


def fit(
    name: str, t: Tensor, shape: tuple[int, ...] | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if t.shape != shape:
        raise ValueError(f"the layer's {name} has shape {tuple(t.shape)}, expected {shape}")
    # Half-precision inputs reach only back ends that read each tensor in its own dtype.
    if t.dtype != dtype and not (dtype.itemsize == 2 and t.dtype in FLOATS):
        raise TypeError(f"the layer's {name} is {t.dtype}, expected {dtype}")
    if t.device != device:
        raise ValueError(f"the layer's {name} is on {t.device}, expected {device}")
    return t.contiguous()


def checked_routing(x: Tensor, routing: Routing, experts: list[int]) -> Routing:
    """The kernels check the indices themselves, where that needs no synchronisation."""
    gates, chosen, pairs, bounds = routing
    if x.dim() != 2 or gates.dim() != 2 or not gates.shape[1]:
        raise ValueError("a mixture takes (rows, in_features) inputs and (rows, top_k) gates")
    if bounds.dim() != 1 or not all(0 <= e < len(bounds) - 1 for e in experts):
        raise ValueError(f"bounds of shape {tuple(bounds.shape)} do not cover experts {experts}")
    shape = (len(x), gates.shape[1])
    return Routing(
        fit("gates", gates, shape, x.dtype, x.device),
        fit("choice of experts", chosen, shape, torch.int64, x.device),
        fit("row list", pairs, (gates.numel(),), torch.int64, x.device),
        fit("row bounds", bounds, bounds.shape, torch.int64, x.device),
    )
