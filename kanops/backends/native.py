"""What the two compiled back ends share: loading, and describing a call by addresses."""

import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, UnavailableError


class Words(NamedTuple):
    """A call as it crosses into C++, with addresses as integers. 0 stands for an absent tensor.

    csrc/common/layer.h explains the fields. An extension that lists others is refused.
    """

    kind: int
    variant: int
    rows: int
    groups: int
    inputs: int
    outputs: int
    bases: int
    weight: int
    scale: int
    shift: int
    base: int
    bias: int
    table: int
    x: int
    y: int
    dx: int = 0
    weight_grad: int = 0
    scale_grad: int = 0
    shift_grad: int = 0
    base_grad: int = 0
    bias_grad: int = 0
    table_stride: int = 0
    by_x: int = 0
    by_scale: int = 0
    multiplier: int = 0
    pairs: int = 0
    bounds: int = 0
    top_k: int = 0
    gates: int = 0
    kept: int = 0


def import_extension(name: str) -> ModuleType:
    try:
        extension = import_module(f"kanops.{name}")
    except ImportError as error:
        for folder in sys.modules["kanops"].__path__:
            log = Path(folder, f"{name}.log")
            if log.exists():
                raise UnavailableError(f"kanops.{name} failed to build: see {log}") from None
        missing = isinstance(error, ModuleNotFoundError)
        reason = f"kanops.{name} was not built" if missing else str(error)
        raise UnavailableError(reason) from None
    if tuple(getattr(extension, "words", "").split()) != Words._fields:
        raise UnavailableError(f"kanops.{name} was built from other sources; install kanops again")
    return extension


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


class NativeBackend:
    def launch(self, x: Tensor, backward: bool, words: Words) -> None:
        raise NotImplementedError

    def forward(self, call: Call, y: Tensor) -> None:
        self.launch(y, False, _words(call, (y,)))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        self.launch(dy, True, _words(call, (dy, dx, *grads)))


def _words(call: Call, results: tuple[Tensor | None, ...]) -> Words:
    sizes, edges, x, _, dtype, rows, derivative = call
    if dtype is not x.dtype or dtype.itemsize < 4:
        raise TypeError(f"the compiled kernels cannot go from {x.dtype} to {dtype}")
    addresses = [0 if t is None else t.data_ptr() for t in (*edges[2:], x, *results)]
    named = {}
    if sizes.groups > 1:
        named["table_stride"] = call.table_stride()
    if derivative is not None:
        named["by_x"], named["by_scale"] = derivative.by_x, derivative.by_scale
        named["multiplier"] = _address(derivative.multiplier)
    if rows is not None:
        gates, _, pairs, bounds = rows.routing
        named["pairs"], named["top_k"] = pairs.data_ptr(), gates.shape[1]
        named["bounds"] = bounds.data_ptr() + rows.expert * bounds.element_size()
        named["gates"], named["kept"] = gates.data_ptr(), _address(rows.kept)
    return Words(edges.kind, edges.variant, *sizes, *addresses, **named)


def route_words(logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> tuple[int, ...]:
    results = (t.data_ptr() for t in (chosen, pairs, bounds))
    return (
        logits.dtype is torch.float64,
        logits.data_ptr(),
        *logits.shape,
        chosen.shape[1],
        *results,
    )
