"""What a back end offers. Its caller has checked every tensor and made it contiguous."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from kanops.edges import Edges, RowList, Sizes

# The gradients of weight, scale, shift, base and bias. None where one is not wanted.
Gradients = Sequence[Tensor | None]


class UnavailableError(RuntimeError):
    """A back end cannot run here, or cannot run this call."""


class Backend(Protocol):
    name: str

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        """Why it cannot run this layer (routing, if `edges` is None); None if it can."""

    def forward(
        self, sizes: Sizes, edges: Edges, x: Tensor, y: Tensor, rows: RowList | None
    ) -> None:
        """Fills y or, with a row list, adds to it."""

    def backward(
        self,
        sizes: Sizes,
        edges: Edges,
        x: Tensor,
        dy: Tensor,
        rows: RowList | None,
        dx: Tensor | None,
        grads: Gradients,
    ) -> None:
        """Fills `grads`, and treats dx as forward treats y.

        Except for wavelets, the gradient of the scale is asked for only with that of the weight.
        """

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        """Fills the three index tensors of a Routing."""
