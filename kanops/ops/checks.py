"""Every shape, dtype and device is checked here before a kernel sees an address."""

import torch
from torch import Tensor

from kanops.edges import MAX_SPLINE_ORDER, WAVELETS, Edges, Kind, Routing, Sizes

FLOATS = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


def check_input(x: Tensor, weight: Tensor, width: tuple[int, ...]) -> None:
    """The user's side of a call. `width` is what the last dimensions of x must be."""
    if not isinstance(x, Tensor):
        raise TypeError(f"the input must be a tensor, got {type(x).__name__}")
    if x.shape[-len(width) :] != width:
        names = "groups, in_features" if len(width) == 2 else "in_features"
        raise ValueError(
            f"the input must have shape (..., {', '.join(map(str, width))}), that is "
            f"(..., {names}); got {tuple(x.shape)}"
        )
    if x.device != weight.device:
        raise ValueError(f"the input is on {x.device} but the layer is on {weight.device}")
    if x.layout != torch.strided:
        raise TypeError(f"the input must be dense, got {x.layout}; call .to_dense()")


def cast_input(x: Tensor, weight: Tensor) -> Tensor:
    """x in the dtype of the output: autocast's, where that applies, as in nn.Linear."""
    dtype = x.dtype
    if dtype not in FLOATS:
        raise TypeError(
            f"the input must be floating point like the layer ({weight.dtype}), got {dtype}"
        )
    if torch._C._is_any_autocast_enabled() and torch.float64 not in (dtype, weight.dtype):
        device = x.device.type
        if not x.is_meta and torch.is_autocast_enabled(device):
            return x.to(torch.get_autocast_dtype(device))
    if dtype != weight.dtype:
        raise TypeError(
            f"the input is {dtype} but the layer is {weight.dtype}; convert one with .to()"
        )
    return x


def edge_shape(edges: Edges) -> tuple[int, ...]:
    """([groups,] outputs, inputs)"""
    shape = tuple(edges.weight.shape)
    return shape if edges.kind == Kind.WAVELET else shape[:-1]


def _table_shape(edges: Edges, shape: tuple[int, ...], bases: int) -> tuple[int, ...] | None:
    kind, variant = edges[:2]
    if kind == Kind.SPLINE and 1 <= variant <= MAX_SPLINE_ORDER and bases > variant:
        return (*shape[:-2], shape[-1], bases + variant + 1)
    if kind == Kind.POLYNOMIAL and variant in (0, 1):
        return (bases, 3)
    if kind == Kind.FOURIER and bases % 2 == 0:
        return (bases // 2,)
    if kind == Kind.RBF:
        return (bases, 2)
    if kind == Kind.WAVELET and 0 <= variant < len(WAVELETS):
        if edges.scale is None or edges.shift is None or edges.base is not None:
            raise ValueError("wavelet edges need a scale and a shift, and have no base branch")
        return None
    raise ValueError(f"there is no basis of kind {kind} and variant {variant} with {bases} terms")


def checked(x: Tensor, edges: Edges) -> tuple[Sizes, Edges]:
    """The sizes of a call and its edges made contiguous, once all agree with x."""
    kind, variant, weight, scale, shift, base, bias, table = edges
    shape = edge_shape(edges)
    count = weight.numel()
    if len(shape) not in (2, 3) or not count:
        raise ValueError(f"the weight of a layer cannot have shape {tuple(weight.shape)}")
    groups, outputs, inputs = shape if len(shape) == 3 else (1, *shape)
    bases = count // (groups * outputs * inputs)
    table_shape = _table_shape(edges, shape, bases)
    if (table is None) != (table_shape is None) or (shift is None) != (kind != Kind.WAVELET):
        raise ValueError("wavelets alone take a shift, and all other bases a table")
    if x.shape[1 - len(shape) :] != (*shape[:-2], inputs):
        raise ValueError(f"an input of shape {tuple(x.shape)} does not fit edges of shape {shape}")
    dtype, device = x.dtype, x.device
    if dtype not in FLOATS:
        raise TypeError(f"the input must be floating point, got {dtype}")
    edges = Edges(
        kind,
        variant,
        _fit("weight", weight, weight.shape, dtype, device),
        None if scale is None else _fit("scale", scale, shape, dtype, device),
        None if shift is None else _fit("shift", shift, shape, dtype, device),
        None if base is None else _fit("base weight", base, shape, dtype, device),
        None if bias is None else _fit("bias", bias, shape[:-1], dtype, device),
        None if table is None else _fit("grid", table, table_shape, dtype, device),
    )
    return Sizes(x.numel() // (groups * inputs), groups, inputs, outputs, bases), edges


def _fit(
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
        _fit("gates", gates, shape, x.dtype, x.device),
        _fit("choice of experts", chosen, shape, torch.int64, x.device),
        _fit("row list", pairs, (gates.numel(),), torch.int64, x.device),
        _fit("row bounds", bounds, bounds.shape, torch.int64, x.device),
    )
