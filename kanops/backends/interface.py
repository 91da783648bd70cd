"""What a back end offers. Its caller has checked every tensor and made it contiguous."""

from typing import NamedTuple, Protocol

from torch import Tensor

from kanops.edges import ByParameter, Derivative, Edges, RowList, Sizes

Gradients = ByParameter[Tensor | None]  # None where one is not wanted


class Call(NamedTuple):
    """What both passes over a layer take."""

    sizes: Sizes
    edges: Edges
    x: Tensor
    y_shape: tuple[int, ...]
    rows: RowList | None = None
    derivative: Derivative | None = None


class UnavailableError(RuntimeError):
    """A back end cannot run here, or cannot run this call."""


class Backend(Protocol):
    name: str
    derivatives: bool  # whether a call may have a derivative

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
