"""Giving tensors their starting values, however a loader or a wrapper has placed them."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from kanops.nn import distributed, loaders
from kanops.torch_private import get_buffer, get_parameter


class Initializable(nn.Module):
    """A module that can start each of its own tensors by itself."""

    # These are the tensors that `_fill` knows, in the order in which they draw random numbers.
    INITIALIZED: ClassVar[tuple[str, ...]] = ()

    def _fill(self, name: str, tensor: Tensor) -> None:
        """Writes the starting value of `name` into an ordinary tensor of its shape."""
        raise NotImplementedError

    @torch.no_grad()
    def _initialize(self, names: Iterable[str]) -> None:
        for name in names:
            tensor = getattr(self, name)
            if tensor is None or loaders.must_keep(tensor):
                continue
            if distributed.is_sharded(tensor):
                whole = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
                self._fill(name, whole)
                tensor.copy_(distributed.scatter_like(whole, tensor))
            else:
                self._fill(name, tensor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # After `to_empty` a caller starts or loads the parameters, and may not know of the knots.
        on_meta = [name for name in self.INITIALIZED if _is_meta(get_buffer(self, name))]
        super()._apply(fn, recurse)
        self._initialize(name for name in on_meta if not _is_meta(get_buffer(self, name)))
        return self

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        was_meta = _is_meta(get_parameter(self, name))
        super().register_parameter(name, param)
        if was_meta:
            self._initialize_if_missing(name)

    def register_buffer(self, name: str, tensor: Any, persistent: bool = True) -> None:
        was_meta = _is_meta(get_buffer(self, name))
        super().register_buffer(name, tensor, persistent)
        if was_meta:
            self._initialize_if_missing(name)

    def _initialize_if_missing(self, name: str) -> None:
        if name in self.INITIALIZED and loaders.is_placing_missing_tensors():
            self._initialize([name])


def _is_meta(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.is_meta
