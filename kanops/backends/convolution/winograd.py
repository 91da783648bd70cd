"""Winograd's transform on the expanded channels, in csrc/cpu/winograd.cpp.

A kernel of 3 x 3 then takes 36 products for 16 results, where the other methods take 144.
"""

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.convolution.interface import Window, is_channels_last
from kanops.backends.cpu import CpuBackend, Images
from kanops.backends.interface import Gradients
from kanops.edges import ByParameter, Edges


def _to_dense(t: Tensor) -> Tensor:
    """Returns it in one of the two memory formats that the kernel reads."""
    return t if is_channels_last(t) else t.contiguous()


class WinogradMethod:
    def __init__(self, backend: CpuBackend, x: Tensor, edges: Edges, window: Window) -> None:
        groups, outputs, inputs = edges.shape()
        space = x.shape[2:]
        has_room = len(space) == len(window.size) and min(window.output_size(space)) > 0
        if not has_room or x.shape[1] * window.positions() != groups * inputs:
            raise ValueError(f"an input of shape {tuple(x.shape)} does not fit this convolution")
        self.backend = backend
        self.x = x
        self.y_shape = (len(x), groups * outputs, *window.output_size(space))
        # A call on no rows checks the edges as those of any layer are checked.
        call = passes.build_call(x.new_empty(0, groups, inputs), edges, x.dtype)
        self.call = call._replace(x=_to_dense(x))

    @staticmethod
    def can_run(x: Tensor, edges: Edges, window: Window) -> bool:
        """The knots must also belong to the channel, which takes longer to find out."""
        return (
            window.size in ([3], [3, 3])
            and max(*window.stride, *window.dilation) == 1
            and len(x) > 0
            and edges.basis.has_features
            and _has_one_table(edges)
        )

    def _describe_images(self, y: Tensor) -> Images:
        x = self.call.x
        is_2d = x.dim() == 4
        height = x.shape[2] if is_2d else 1
        return Images(len(x), height, x.shape[-1], is_2d, is_channels_last(x), is_channels_last(y))

    def _check_result(self, y: Tensor) -> None:
        is_like_x = y.dtype is self.x.dtype and y.device == self.x.device
        if y.shape != self.y_shape or not is_like_x or _to_dense(y) is not y:
            raise ValueError(
                f"the output and its gradient must be dense, {self.y_shape} and {self.x.dtype}"
            )

    def forward(self, y: Tensor) -> None:
        self._check_result(y)
        self.backend.winograd(self.call, self._describe_images(y), y)

    def backward(
        self, dy: Tensor, dx_wanted: bool, wanted: ByParameter[bool]
    ) -> tuple[Tensor | None, Gradients]:
        dy = _to_dense(dy)
        self._check_result(dy)
        dx = torch.zeros_like(self.call.x) if dx_wanted else None
        grads = passes.allocate_gradients(self.call.edges, wanted, torch.empty_like)
        if dx_wanted or any(wanted):
            self.backend.winograd(self.call, self._describe_images(dy), dy, dx, *grads)
        if dx is not None and self.call.x is not self.x:
            dx = torch.empty_like(self.x).copy_(dx)
        return dx, grads if wanted.weight else grads._replace(weight=None)


def _has_one_table(edges: Edges) -> bool:
    """Whether the groups agree on which basis is constant. Knots may differ between them."""
    table = edges.table
    return edges.basis.has_knots or table is None or table.dim() == edges.basis.table_dims
