"""The kinds of layer that kanops knows, and the attributes that give each away."""

import re
from typing import NamedTuple

from torch import nn

from kanops.conversion import adopted, adopted_convolutions, readers
from kanops.conversion.readers import Reader

_KAN_NAME = re.compile(r"KA[A-Z]?N|Kan(?![a-z])|Kolmogorov")


class Family(NamedTuple):
    attributes: tuple[str, ...]
    read: Reader | None  # builds one of our own layers, if one has that function
    adopted: type[adopted.Adopted] | None  # what the host's own object can become
    inlined: tuple[str, ...] = ()  # submodules whose work the kernel takes over
    called: tuple[str, ...] = ()  # submodules that are still called


FAMILIES = (
    Family(
        attributes=("kan_layer", "kernel_size", "padding_mode"),
        read=readers.convkan,
        adopted=adopted_convolutions.ConvKAN,
        inlined=("kan_layer",),
    ),
    Family(
        attributes=("spline_conv", "base_conv", "prelus", "grid"),
        read=None,
        adopted=adopted_convolutions.SplineConv,
        inlined=("spline_conv",),
        called=("base_conv", "base_activation", "layer_norm", "prelus", "dropout"),
    ),
    Family(
        attributes=("spline_conv", "base_conv", "rbf"),
        read=None,
        adopted=adopted_convolutions.RadialConv,
        inlined=("spline_conv", "rbf"),
        called=("base_conv", "base_activation", "layer_norm", "dropout"),
    ),
    Family(
        attributes=("poly_conv", "arange", "layer_norm"),
        read=None,
        adopted=adopted_convolutions.ChebyConv,
        inlined=("poly_conv",),
        called=("layer_norm", "dropout"),
    ),
    Family(
        attributes=("base_weight", "spline_weight", "grid", "base_activation"),
        read=readers.efficient_kan,
        adopted=adopted.Spline,
        inlined=("base_activation",),
    ),
    Family(
        attributes=("act_fun", "symbolic_fun", "node_scale", "subnode_scale"),
        read=readers.pykan_network,
        adopted=None,
        inlined=("act_fun", "symbolic_fun", "base_fun"),
    ),
    Family(
        attributes=("coef", "grid", "mask", "scale_base", "scale_sp"),
        read=readers.pykan_layer,
        adopted=None,
        inlined=("base_fun",),
    ),
    Family(
        attributes=("wavelet_weights", "translation", "scale", "wavelet_type"),
        read=readers.wav_kan,
        adopted=adopted.Wavelet,
        inlined=("base_activation",),
        called=("bn",),
    ),
    Family(
        attributes=("coeffs", "order"),
        read=readers.taylor,
        adopted=adopted.Taylor,
    ),
    Family(
        attributes=("jacobi_coeffs", "a", "b"),
        read=readers.jacobi,
        adopted=adopted.Jacobi,
    ),
    Family(
        attributes=("cheby_coeffs",),
        read=readers.cheby,
        adopted=adopted.Cheby,
    ),
    Family(
        attributes=("cheby_coeffs",),
        read=readers.cheby_squashed_twice,
        adopted=adopted.ChebySquashedTwice,
    ),
    Family(
        attributes=("fouriercoeffs",),
        read=readers.fourier,
        adopted=adopted.Fourier,
    ),
    Family(
        attributes=("rbf", "spline_linear"),
        read=readers.fast_kan,
        adopted=adopted.Radial,
        inlined=("rbf", "spline_linear", "base_linear", "base_activation"),
        called=("layernorm",),
    ),
)


def is_ours(module: nn.Module) -> bool:
    return any(kind.__module__.startswith("kanops.") for kind in type(module).__mro__)


def is_named_like_kan(module: nn.Module) -> bool:
    return _KAN_NAME.search(type(module).__name__) is not None


def families_of(module: nn.Module) -> list[Family]:
    if is_ours(module):
        return []
    return [f for f in FAMILIES if all(hasattr(module, name) for name in f.attributes)]
