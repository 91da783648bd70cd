"""What the two compiled back ends share: loading, and describing a call by addresses."""

import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, UnavailableError
from kanops.edges import RowList
from kanops.precision import FULL_DTYPES


class PackedCall(NamedTuple):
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
    table_grad: int = 0
    table_stride: int = 0
    by_x: int = 0
    by_scale: int = 0
    multiplier: int = 0
    pairs: int = 0
    bounds: int = 0
    top_k: int = 0
    gates: int = 0
    kept: int = 0


def import_extension(name: str, *functions: str) -> ModuleType:
    """Refuses one that is left from an older build: it has other fields, or lacks a function."""
    try:
        extension = import_module(f"kanops.{name}")
    except ImportError as error:
        raise UnavailableError(_explain_failed_import(name, error)) from None
    fields = tuple(getattr(extension, "call_fields", "").split())
    if fields != PackedCall._fields or not all(hasattr(extension, f) for f in functions):
        raise UnavailableError(f"kanops.{name} was built from other sources; install kanops again")
    return extension


def _explain_failed_import(name: str, error: ImportError) -> str:
    for folder in sys.modules["kanops"].__path__:
        log = Path(folder, f"{name}.log")
        if log.exists():
            return f"kanops.{name} failed to build: see {log}"
    if isinstance(error, ModuleNotFoundError):
        return f"kanops.{name} was not built"
    return str(error)


class NativeBackend:
    def launch(self, x: Tensor, backward: bool, packed: PackedCall) -> None:
        raise NotImplementedError

    def forward(self, call: Call, y: Tensor) -> None:
        self.launch(y, False, pack_call(call, (y,)))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        self.launch(dy, True, pack_call(call, (dy, dx, *grads)))


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def pack_call(call: Call, results: tuple[Tensor | None, ...]) -> PackedCall:
    """`results` are the tensors from the field `y` on."""
    sizes, edges, x, _, dtype, rows, derivative = call
    if dtype is not x.dtype or dtype not in FULL_DTYPES:
        raise TypeError(f"the compiled kernels cannot go from {x.dtype} to {dtype}")
    addresses = [0 if t is None else t.data_ptr() for t in (*edges.tensors(), x, *results)]
    optional = {}
    if sizes.groups > 1:
        optional["table_stride"] = call.table_stride()
    if derivative is not None:
        optional["by_x"] = derivative.by_x
        optional["by_scale"] = derivative.by_scale
        optional["multiplier"] = _address(derivative.multiplier)
    if rows is not None:
        optional.update(zip(("pairs", "bounds", "top_k", "gates"), pack_rows(rows), strict=True))
        optional["kept"] = _address(rows.kept)
    return PackedCall(edges.basis.kind, edges.variant, *sizes, *addresses, **optional)


def pack_rows(rows: RowList) -> tuple[int, int, int, int]:
    """Returns the fields `pairs`, `bounds`, `top_k` and `gates`."""
    gates, _, pairs, bounds = rows.routing
    own_bounds = bounds.data_ptr() + rows.expert * bounds.element_size()
    return pairs.data_ptr(), own_bounds, gates.shape[1], gates.data_ptr()


def pack_route(logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> tuple[int, ...]:
    """Returns the arguments that both extensions' `route` begins with."""
    is_double = logits.dtype is torch.float64
    rows, experts = logits.shape
    top_k = chosen.shape[1]
    results = (chosen.data_ptr(), pairs.data_ptr(), bounds.data_ptr())
    return (is_double, logits.data_ptr(), rows, experts, top_k, *results)
