"""The layers by name, for the modules that hold one, and when their kernel can stand for them."""

from collections.abc import Callable

import torch
from torch import nn

from kanops.bases import POLYNOMIAL
from kanops.edges import Edges
from kanops.nn.base import EdgeLayer
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.polynomial import ChebyKANLinear, JacobiKANLinear, TaylorKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear
from kanops.torch_private import is_wrapped

KAN_LAYERS: dict[str, Callable[..., nn.Module]] = {
    "spline": KANLinear,
    "taylor": TaylorKANLinear,
    "cheby": ChebyKANLinear,
    "jacobi": JacobiKANLinear,
    "fourier": FourierKANLinear,
    "rbf": RBFKANLinear,
    "wavelet": WaveletKANLinear,
}

_OWN_FORWARDS = tuple(c.forward for c in (EdgeLayer, KANLinear, RBFKANLinear, WaveletKANLinear))


def fusable_edges(module: nn.Module) -> Edges | None:
    """Returns the edges that compute all that calling the module would, if there are such."""
    if is_wrapped(module):
        return None
    if type(module) is nn.Linear:
        weight = module.weight
        times_x = torch.eye(1, 3, dtype=weight.dtype, device=weight.device)  # One term: P = x.
        return Edges(POLYNOMIAL, 0, weight.unsqueeze(-1), bias=module.bias, table=times_x)
    # A user's subclass may have its own forward.
    if not isinstance(module, EdgeLayer) or module._effective_forward() not in _OWN_FORWARDS:
        return None
    return module._edges() if module._is_one_kernel() else None
