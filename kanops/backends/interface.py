"""What a back end offers. Its caller has checked every tensor and made it contiguous."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from kanops.edges import ByParameter, Derivative, Edges, Kind, RowList, Sizes

Gradients = ByParameter[Tensor | None]  # None where one is not wanted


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
        """From one group's table to the next; 0 if they share one."""
        table = self.edges.table
        shared_dims = 1 if self.edges.kind == Kind.FOURIER else 2
        return table.stride(0) if table is not None and table.dim() > shared_dims else 0

    def features(self) -> int:
        """The bases and SiLU of every input, and a one for the bias, padded for tensor cores."""
        each = self.sizes.bases + (self.edges.base is not None)
        return -(-(self.sizes.inputs * each + (self.edges.bias is not None)) // 8) * 8

    def products(self) -> torch.dtype:
        """The dtype of a matrix product's operands. Polynomials outgrow float16."""
        unbounded = self.edges.kind == Kind.POLYNOMIAL and self.dtype is torch.float16
        return torch.float32 if unbounded else self.dtype


class UnavailableError(RuntimeError):
    """A back end cannot run here, or cannot run this call."""


class Backend(Protocol):
    name: str

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        """Why it cannot run this layer (routing, if `edges` is None); None if it can."""

    def forward(self, call: Call, y: Tensor) -> None:
        """Fills y or, with a row list, adds to it."""

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        """Fills `grads`, and treats dx as forward treats y.

        Except for wavelets, the gradient of the scale is asked for only with that of the weight.
        """

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        """Fills the three index tensors of a Routing."""
