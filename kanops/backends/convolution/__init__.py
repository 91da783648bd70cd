"""A convolution's passes. Each method computes the same function, and the cheapest is chosen."""

from torch import Tensor

from kanops.backends.convolution import costs
from kanops.backends.convolution.features import FeatureMethod
from kanops.backends.convolution.interface import Method, Window, is_channels_last
from kanops.backends.convolution.patches import PatchMethod
from kanops.backends.convolution.pixels import PixelMethod
from kanops.backends.convolution.shared_knots import shares_features
from kanops.backends.convolution.winograd import WinogradMethod
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import Backend, Gradients
from kanops.edges import ByParameter, Edges
from kanops.precision import accumulation_dtype

__all__ = ["Window", "backward", "forward", "is_channels_last"]


def choose_method(
    backend: Backend, x: Tensor, edges: Edges, window: Window, is_backward: bool
) -> Method:
    """`x` is (batch, channels, *space). `edges` has groups, and inputs by (channel, position)."""
    if FeatureMethod.suits(backend, x, edges, window):
        return FeatureMethod(backend, x, edges, window)
    by_pixels = PixelMethod.suits(x, edges, window)
    if isinstance(backend, CpuBackend) and WinogradMethod.can_run(x, edges, window):
        shape = costs.describe(x, edges, window, backend.vector_bytes)
        is_cheapest = costs.is_winograd_cheapest(shape, by_pixels, is_backward)
        if is_cheapest and (by_pixels or shares_features(edges, window)):
            return WinogradMethod(backend, x, edges, window)
    if by_pixels:
        return PixelMethod(backend, x, edges, window)
    return PatchMethod(backend, x, edges, window)


def forward(backend: Backend, x: Tensor, edges: Edges, window: Window, y: Tensor) -> None:
    choose_method(backend, x, edges, window, is_backward=False).forward(y)


def backward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    window: Window,
    dy: Tensor,
    dx_wanted: bool,
    wanted: ByParameter[bool],
) -> tuple[Tensor | None, Gradients]:
    method = choose_method(backend, x, edges, window, is_backward=True)
    dx, grads = method.backward(dy, dx_wanted, ByParameter(*wanted[:-1], bias=False))
    if wanted.bias and edges.bias is not None:
        all_but_channels = [0, *range(2, dy.dim())]
        total = dy.sum(all_but_channels, dtype=accumulation_dtype(x.dtype))
        grads = ByParameter(*grads[:-1], bias=total.view_as(edges.bias).to(edges.bias.dtype))
    return dx, grads
