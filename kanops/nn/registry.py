"""The layers by name, for the modules that hold one, and when their kernel can stand for them."""

from collections.abc import Callable
from typing import TypeGuard

from torch import nn

from kanops.backends.cpu.tables import TableKernel
from kanops.edges import Edges
from kanops.nn.base import EdgeLayer
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.frozen import CHILD
from kanops.nn.polynomial import (
    ChebyKANLinear,
    JacobiKANLinear,
    PolynomialKANLinear,
    TaylorKANLinear,
)
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear
from kanops.ops.describe import linear_edges
from kanops.ops.modes import trains_table
from kanops.torch_private import find_child, is_wrapped

KAN_LAYERS: dict[str, Callable[..., nn.Module]] = {
    "spline": KANLinear,
    "taylor": TaylorKANLinear,
    "cheby": ChebyKANLinear,
    "jacobi": JacobiKANLinear,
    "polynomial": PolynomialKANLinear,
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
        return linear_edges(module.weight, module.bias)
    if _is_one_kernel(module) and not module._has_tables():
        edges = module._edges()
        return None if trains_table(edges) else edges
    return None


def fusable_tables(module: nn.Module) -> TableKernel | None:
    """Returns the same for a layer that was frozen into tables."""
    if not (isinstance(module, EdgeLayer) and module._has_tables()) or is_wrapped(module):
        return None
    return find_child(module, CHILD).find_kernel(module) if _is_one_kernel(module) else None


def _is_one_kernel(module: nn.Module) -> TypeGuard[EdgeLayer]:
    # A user's subclass may have its own forward.
    return (
        isinstance(module, EdgeLayer)
        and module._effective_forward() in _OWN_FORWARDS
        and module._is_one_kernel()
    )
