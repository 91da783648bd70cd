"""A convolution's passes. Each method computes the same function, and the cheapest is chosen."""

from torch import Tensor

from kanops.backends.convolution.interface import Method, Window
from kanops.backends.convolution.patches import PatchMethod
from kanops.backends.convolution.pixels import PixelMethod
from kanops.backends.interface import Backend, Gradients
from kanops.edges import ByParameter, Edges
from kanops.precision import accumulation_dtype

__all__ = ["Window", "backward", "forward"]


def choose_method(backend: Backend, x: Tensor, edges: Edges, window: Window) -> Method:
    """`x` is (batch, channels, *space). `edges` has groups, and inputs by (channel, position)."""
    if PixelMethod.suits(x, edges, window):
        return PixelMethod(backend, x, edges, window)
    return PatchMethod(backend, x, edges, window)


def forward(backend: Backend, x: Tensor, edges: Edges, window: Window, y: Tensor) -> None:
    choose_method(backend, x, edges, window).forward(y)


def backward(
    backend: Backend,
    x: Tensor,
    edges: Edges,
    window: Window,
    dy: Tensor,
    dx_wanted: bool,
    wanted: ByParameter[bool],
) -> tuple[Tensor | None, Gradients]:
    method = choose_method(backend, x, edges, window)
    dx, grads = method.backward(dy, dx_wanted, wanted._replace(bias=False))
    if wanted.bias and edges.bias is not None:
        all_but_channels = [0, *range(2, dy.dim())]
        total = dy.sum(all_but_channels, dtype=accumulation_dtype(x.dtype))
        grads = grads._replace(bias=total.view_as(edges.bias).to(edges.bias.dtype))
    return dx, grads
