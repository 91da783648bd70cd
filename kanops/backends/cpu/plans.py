"""Repeats a layer's forward pass that has been checked before, for tensors of the same layouts."""

from array import array
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.backends.cpu import layouts
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.interface import Backend
from kanops.backends.native import pack_call
from kanops.backends.passes import build_call
from kanops.backends.plan_cache import keep_plan
from kanops.bases import Basis
from kanops.edges import Edges


class Plan(NamedTuple):
    backend: CpuBackend
    packed: bytes  # a PackedCall, whose addresses are replaced each time
    is_double: bool
    y_shape: tuple[int, ...]

    def forward(self, x: Tensor, edges: Edges) -> Tensor:
        return self.run(x, edges[2:])

    def run(self, x: Tensor, tensors: layouts.Tensors) -> Tensor:
        backend, packed, is_double, y_shape = self
        y = x.new_empty(size=y_shape)
        backend.last_engine = backend.extension.repeat_forward(
            layouts.EXCHANGE_API,
            packed,
            (*tensors, x, y),
            backend.target,
            is_double,
            torch.get_num_threads(),
            backend.preferred_engine,
        )
        return y


_plans: dict[Hashable, Plan] = {}


def find(x: Tensor, basis: Basis, variant: int | None, tensors: layouts.Tensors) -> Plan | None:
    """Takes the fields of Edges. A spline needs no variant, since its shapes give its order."""
    return _plans.get(
        (basis, None if basis.has_knots else variant, layouts.describe((x, *tensors)))
    )


def remember(backend: Backend, x: Tensor, edges: Edges, y: Tensor) -> None:
    """Keeps the plan of a call that has just run."""
    tensors = (x, *edges.tensors())
    if isinstance(backend, CpuBackend) and x.numel() and layouts.can_plan(tensors):
        packed = array("q", pack_call(build_call(x, edges, x.dtype), (y,))).tobytes()
        plan = Plan(backend, packed, x.dtype is torch.float64, tuple(y.shape))
        variant = None if edges.basis.has_knots else edges.variant
        keep_plan(_plans, (edges.basis, variant, layouts.describe(tensors)), plan)
