"""What a method of convolution offers."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from kanops.backends.interface import Gradients
from kanops.edges import ByParameter, Edges


class Window(NamedTuple):
    """A kernel's geometry, with a number for each dimension of space. x is already padded."""

    size: list[int]
    stride: list[int]
    dilation: list[int]

    def positions(self) -> int:
        return math.prod(self.size)

    def spans(self) -> list[int]:
        """Returns the distance from the kernel's first position to its last."""
        return [d * (k - 1) for k, d in zip(self.size, self.dilation, strict=True)]

    def output_size(self, space: tuple[int, ...]) -> list[int]:
        lengths = []
        for length, size, stride, dilation in zip(space, *self, strict=True):
            lengths.append((length - dilation * (size - 1) - 1) // stride + 1)
        return lengths


class Method(Protocol):
    """One way to convolve the x and the edges that it was built with."""

    def forward(self, y: Tensor) -> None:
        """Fills y, which is (batch, channels, *space) in any memory format."""

    def backward(
        self, dy: Tensor, dx_wanted: bool, wanted: ByParameter[bool]
    ) -> tuple[Tensor | None, Gradients]:
        """Returns dx and the parameters' gradients. That of the bias is never asked for."""


def is_channels_last(t: Tensor) -> bool:
    return not t.is_contiguous() and t.movedim(1, -1).is_contiguous()


def knots_by_channel(edges: Edges, window: Window) -> Tensor:
    """Returns the knots as (groups, channels, positions, knots)."""
    assert edges.table is not None
    groups, _, knots = edges.table.shape
    return edges.table.view(groups, -1, math.prod(window.size), knots)
