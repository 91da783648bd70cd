"""What the two compiled back ends share: loading, and describing a call by addresses."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor

import kanops
from kanops.backends.interface import Gradients, UnavailableError
from kanops.edges import Edges, RowList, Sizes

_NO_ROWS = (0, 0, 0, 0, 0)
_NO_GRADIENTS = (0, 0, 0, 0, 0, 0)


def import_extension(name: str) -> ModuleType:
    try:
        return import_module(f"kanops.{name}")
    except ImportError as error:
        for folder in kanops.__path__:
            log = Path(folder, f"{name}.log")
            if log.exists():
                raise UnavailableError(f"kanops.{name} failed to build: see {log}") from None
        missing = isinstance(error, ModuleNotFoundError)
        reason = f"kanops.{name} was not built" if missing else str(error)
        raise UnavailableError(reason) from None


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


class NativeBackend:
    """Turns calls into the `Words` of csrc/common/layer.h."""

    def launch(self, x: Tensor, backward: bool, words: tuple[int, ...]) -> None:
        raise NotImplementedError

    def forward(
        self, sizes: Sizes, edges: Edges, x: Tensor, y: Tensor, rows: RowList | None
    ) -> None:
        self.launch(x, False, _words(sizes, edges, x, y, rows) + _NO_GRADIENTS)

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
        words = (*_words(sizes, edges, x, dy, rows), _address(dx), *map(_address, grads))
        self.launch(x, True, words)


def _words(
    sizes: Sizes, edges: Edges, x: Tensor, y: Tensor, rows: RowList | None
) -> tuple[int, ...]:
    tensors = [0 if t is None else t.data_ptr() for t in edges[2:]]
    listed = _NO_ROWS
    if rows is not None:
        gates, _, pairs, bounds = rows.routing
        first = bounds.data_ptr() + rows.expert * bounds.element_size()
        listed = (pairs.data_ptr(), first, gates.shape[1], gates.data_ptr(), _address(rows.kept))
    return (edges.kind, edges.variant, *sizes, *tensors, x.data_ptr(), y.data_ptr(), *listed)


def route_words(logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> tuple[int, ...]:
    results = (t.data_ptr() for t in (chosen, pairs, bounds))
    return (
        logits.dtype is torch.float64,
        logits.data_ptr(),
        *logits.shape,
        chosen.shape[1],
        *results,
    )
