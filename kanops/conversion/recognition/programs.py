"""What runs in place of a recognised layer's forward, and on which inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from kanops.conversion.row_folding import kind_of
from kanops.ops.rational import rational
from kanops.precision import autocast_dtype
from kanops.torch_private import get_tensors


class Program(Protocol):
    def refusal(self, layer: nn.Module, x: Tensor) -> str | None:
        """Says why it does not know what the host does with this input. None if it knows."""

    def run(self, layer: nn.Module, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class RecordedProgram:
    forward: Callable[..., Tensor]
    row_shape: tuple[int, ...]
    weight: tuple[str, ...]  # the path of a parameter, whose device is the layer's
    names_float32: bool  # whether the host's steps name it, perhaps only since x had it

    # The kinds of input in row_folding.py that the host takes as rows. It gives back rows for the
    # first, and the input's leading dimensions for the second.
    folded: tuple[str, ...] = ()
    restored: tuple[str, ...] = ()

    def refusal(self, layer: nn.Module, x: Tensor) -> str | None:
        if self.names_float32 and (x.dtype is not torch.float32 or autocast_dtype(x) is not None):
            return "it was checked in float32 alone"
        if x.shape[1:] == self.row_shape:
            return None
        inputs = self.row_shape[0]
        if kind_of(x, inputs) in self.folded + self.restored and x.numel() % inputs == 0:
            return None
        return f"it was not checked on inputs of such a shape, with {x.dim()} dimensions"

    def run(self, layer: nn.Module, x: Tensor) -> Tensor:
        weight = layer
        for name in self.weight:
            weight = getattr(weight, name)
        if x.shape[1:] == self.row_shape:
            return self.forward(layer, x, x.shape[0], weight.device)
        rows = x.reshape(-1, *self.row_shape)
        y = self.forward(layer, rows, rows.shape[0], weight.device)
        if kind_of(x, self.row_shape[0]) in self.restored:
            return y.reshape(*x.shape[:-1], *y.shape[1:])
        return y


@dataclass(frozen=True)
class RationalProgram:
    names: tuple[str, str]  # of the numerator and the denominator
    is_signed: bool
    dimensions: tuple[int, ...]  # that the input may have

    def refusal(self, layer: nn.Module, x: Tensor) -> str | None:
        if x.dim() not in self.dimensions:
            return f"it was not checked on inputs of {x.dim()} dimensions"
        return None

    def run(self, layer: nn.Module, x: Tensor) -> Tensor:
        numerator, denominator = get_tensors(layer, self.names)
        return rational(x, numerator, denominator, self.is_signed)
