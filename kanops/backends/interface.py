"""What a back end offers. Its caller has checked every tensor and made it contiguous."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from kanops.edges import ByParameter, Derivative, Edges, RowList, Sizes

Gradients = ByParameter[Tensor | None]  # None where one is not wanted

# Tensor cores need half of this. Triton compiles again for a size that is no multiple of all of it.
_FEATURE_ALIGNMENT = 16


class Call(NamedTuple):
    """What both passes over a layer take."""

    sizes: Sizes
    edges: Edges
    x: Tensor
    y_shape: tuple[int, ...]
    dtype: torch.dtype  # of the result: x's own, or half precision under autocast
    rows: RowList | None = None
    derivative: Derivative | None = None

    def table_stride(self) -> int:
        """Returns the values from one group's table to the next, or 0 if they share one."""
        table = self.edges.table
        if table is None or table.dim() <= self.edges.basis.table_dims:
            return 0
        return table.stride(0)

    def feature_count(self) -> int:
        """Counts the bases and SiLU of every input, a one for the bias, and the padding."""
        count = self.sizes.inputs * self.sizes.bases
        if self.edges.base is not None:
            count += self.sizes.inputs
        if self.edges.bias is not None:
            count += 1
        return math.ceil(count / _FEATURE_ALIGNMENT) * _FEATURE_ALIGNMENT

    def product_dtype(self) -> torch.dtype:
        """Returns the dtype of a matrix product's operands."""
        if self.dtype is not torch.float16:
            return self.dtype
        outgrows = self.edges.basis.outgrows_float16(self.edges.variant, self.derivative_order())
        return torch.float32 if outgrows else self.dtype

    def derivative_order(self) -> int:
        """Returns how often each edge's function is differentiated by x."""
        return 0 if self.derivative is None else self.derivative.by_x


class RationalCall(NamedTuple):
    """What both passes over a group-rational activation take."""

    x: Tensor  # (rows, channels)
    coefficients: Tensor  # (groups, 10), in the dtype that x is summed in
    is_signed: bool


class UnavailableError(RuntimeError):
    """A back end cannot run here, or cannot run this call."""


class Backend(Protocol):
    """Two abilities are optional.

    `forward_together` and `backward_together` take the calls of neighbouring experts of one shape,
    and return whether they ran them. `run_expanding` lends a `ChunkedBackend` to a convolution.
    """

    name: str

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        """Says why it cannot run this layer (routing, if `edges` is None). None if it can."""

    def forward(self, call: Call, y: Tensor) -> None:
        """Fills y or, with a row list, adds to it."""

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        """Fills `grads`, and treats dx as forward treats y.

        Except for wavelets, the gradient of the scale is asked for only with that of the weight.
        """

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        """Fills the three index tensors of a Routing."""


class RationalBackend(Protocol):
    name: str

    def forward_rational(self, call: RationalCall, y: Tensor) -> None:
        """Fills y."""

    def backward_rational(self, call: RationalCall, dy: Tensor, dx: Tensor, grad: Tensor) -> None:
        """Fills dx, which may be dy itself, and the coefficients' gradient."""
