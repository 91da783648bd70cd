"""Kolmogorov-Arnold layers on fused kernels."""

import pkgutil

# Python started in a checkout finds this folder first, without the compiled extension or the
# packages that the install maps under it. Look in the installed copy too.
__path__ = pkgutil.extend_path(__path__, __name__)

from kanops import functional, interpret, moved
from kanops.backends import FallbackWarning, backend
from kanops.conversion import accelerate, convert
from kanops.conversion.replace import replace_linear
from kanops.deploy.export import export_c
from kanops.deploy.freeze import freeze
from kanops.nn.convolution import KANConv1d, KANConv2d, KANConv3d
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.mixture import MixtureOfKAN, balance_loss
from kanops.nn.network import KAN
from kanops.nn.polynomial import (
    ChebyKANLinear,
    JacobiKANLinear,
    PolynomialKANLinear,
    TaylorKANLinear,
)
from kanops.nn.rational import GroupRational, RationalKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear
from kanops.training.fit import fit
from kanops.training.residual_fit import fit_residuals

moved.keep_old_paths()

__version__ = "0.2.0"

__all__ = [
    "KAN",
    "ChebyKANLinear",
    "FallbackWarning",
    "FourierKANLinear",
    "GroupRational",
    "JacobiKANLinear",
    "KANConv1d",
    "KANConv2d",
    "KANConv3d",
    "KANLinear",
    "MixtureOfKAN",
    "PolynomialKANLinear",
    "RBFKANLinear",
    "RationalKANLinear",
    "TaylorKANLinear",
    "WaveletKANLinear",
    "accelerate",
    "backend",
    "balance_loss",
    "convert",
    "export_c",
    "fit",
    "fit_residuals",
    "freeze",
    "functional",
    "interpret",
    "replace_linear",
]
