"""The kinds of layer that kanops knows, and the attributes that give each away."""

from typing import NamedTuple

from torch import nn

from kanops.conversion import adopted, adopted_convolutions, readers
from kanops.conversion.readers import Reader


class Family(NamedTuple):
    attributes: str
    read: Reader | None  # builds one of our own layers, if one has that function
    adopted: type[adopted.Adopted] | None  # what the host's own object can become
    inlined: str = ""  # submodules whose work the kernel takes over
    called: str = ""  # submodules that are still called


FAMILIES = (
    Family(
        "kan_layer kernel_size padding_mode",
        readers.convkan,
        adopted_convolutions.ConvKAN,
        "kan_layer",
    ),
    Family(
        "spline_conv base_conv prelus grid",
        None,
        adopted_convolutions.SplineConv,
        "spline_conv",
        "base_conv base_activation layer_norm prelus dropout",
    ),
    Family(
        "spline_conv base_conv rbf",
        None,
        adopted_convolutions.RadialConv,
        "spline_conv rbf",
        "base_conv base_activation layer_norm dropout",
    ),
    Family(
        "poly_conv arange layer_norm",
        None,
        adopted_convolutions.ChebyConv,
        "poly_conv",
        "layer_norm dropout",
    ),
    Family(
        "base_weight spline_weight grid base_activation",
        readers.efficient_kan,
        adopted.Spline,
        "base_activation",
    ),
    Family(
        "act_fun symbolic_fun node_scale subnode_scale",
        readers.pykan_network,
        None,
        "act_fun symbolic_fun base_fun",
    ),
    Family("coef grid mask scale_base scale_sp", readers.pykan_layer, None, "base_fun"),
    Family(
        "wavelet_weights translation scale wavelet_type",
        readers.wav_kan,
        adopted.Wavelet,
        "base_activation",
        "bn",
    ),
    Family("coeffs order", readers.taylor, adopted.Taylor),
    Family("jacobi_coeffs a b", readers.jacobi, adopted.Jacobi),
    Family("cheby_coeffs", readers.cheby, adopted.Cheby),
    Family("cheby_coeffs", readers.cheby_squashed_twice, adopted.ChebySquashedTwice),
    Family("fouriercoeffs", readers.fourier, adopted.Fourier),
    Family(
        "rbf spline_linear",
        readers.fast_kan,
        adopted.Radial,
        "rbf spline_linear base_linear base_activation",
        "layernorm",
    ),
)


def is_ours(module: nn.Module) -> bool:
    return any(kind.__module__.startswith("kanops.") for kind in type(module).__mro__)


def families_of(module: nn.Module) -> list[Family]:
    if is_ours(module):
        return []
    return [f for f in FAMILIES if all(hasattr(module, name) for name in f.attributes.split())]
