"""Runs a frozen layer's tables on the C++ kernel, once all that it will read has been checked."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor

from kanops.backends.checks import Shape, check_input
from kanops.backends.cpu import layouts
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.native import PackedCall, pack_call, pack_rows
from kanops.backends.passes import build_call
from kanops.backends.plan_cache import keep_plan
from kanops.edges import Edges, RowList
from kanops.precision import FULL_DTYPES
from kanops.reference.tables import RUN, STRIP, Tables

_MOST_CELLS = 1 << 12  # The kernel counts the taps of a tile in 32 bits, and places x in a float.
_ALL_ROWS = (0, 0, 0, 0)
_DAMAGED = "the frozen layer's tables are damaged; freeze the trained model again"


class TableKernel:
    """Looks up (..., *width) inputs in one layer's tables."""

    def __init__(
        self, backend: CpuBackend, tables: Tables, width: Shape, edges: Callable[[], Edges]
    ) -> None:
        """`edges` is called only if an input lies outside the tables, for its true values."""
        self.backend = backend
        self.tables = Tables(*(t.contiguous() for t in tables))
        self.width = width
        self.edges = edges
        self._plans: dict[Hashable, tuple[Shape, Shape]] = {}

    def run(self, x: Tensor, rows: RowList | None = None, y: Tensor | None = None) -> Tensor:
        """Returns the layer's output or, given a checked row list, adds its share to y."""
        taps, ranges, scales, _ = self.tables
        plan = self._plans.get(layouts.describe((x, taps, ranges, scales)))
        if plan is None:
            plan = self._check(x)
            x = x.contiguous()
        sizes, y_shape = plan
        if rows is not None and len(self.width) > 1:
            raise ValueError("the experts of a mixture cannot have groups")
        if y is None:
            y = x.new_empty(size=y_shape)
        elif not (y.shape == y_shape and y.dtype is x.dtype and y.is_cpu and y.is_contiguous()):
            raise ValueError(f"a frozen expert gives {y_shape}, which cannot be added to {y.shape}")
        addresses = (taps.data_ptr(), ranges.data_ptr(), scales.data_ptr())
        self.backend.extension.look_up(
            self.backend.target,
            x.dtype is torch.float64,
            torch.get_num_threads(),
            (*sizes, *addresses, x.data_ptr(), y.data_ptr()),
            _ALL_ROWS if rows is None else pack_rows(rows),
            partial(self._describe_exact, x, y, sizes),
        )
        return y

    def _check(self, x: Tensor) -> tuple[Shape, Shape]:
        """Returns the sizes that the kernel takes, and the shape of its result."""
        taps, ranges, scales, _ = self.tables
        check_input(x, ranges, self.width)
        if x.dtype is not ranges.dtype or x.dtype not in FULL_DTYPES:
            raise TypeError(f"tables in {ranges.dtype} cannot take an input in {x.dtype}")
        if taps.dim() != 7 or scales.dim() != 3:
            raise ValueError(_DAMAGED)
        groups, inputs = math.prod(self.width[:-1]), self.width[-1]
        outputs, cells = scales.shape[2], self.tables.cells()
        tiles = (groups, math.ceil(inputs / RUN), math.ceil(outputs / STRIP))
        for tensor, shape, dtype in (
            (taps, (*tiles, RUN, cells + 1, STRIP, 2), torch.int16),
            (ranges, (groups, 2, inputs), x.dtype),
            (scales, (groups, 2, outputs), x.dtype),
        ):
            if (tensor.shape, tensor.dtype) != (shape, dtype):
                raise ValueError(_DAMAGED)
            if not (tensor.is_cpu and tensor.is_contiguous() and tensor.numel()):
                raise ValueError(_DAMAGED)
        if not 1 <= cells <= _MOST_CELLS:
            raise ValueError(_DAMAGED)

        rows = x.numel() // (groups * inputs)
        plan = (rows, groups, inputs, outputs, cells), (*x.shape[:-1], outputs)
        tensors = (x, taps, ranges, scales)
        if layouts.can_plan(tensors):
            keep_plan(self._plans, layouts.describe(tensors), plan)
        return plan

    def _describe_exact(self, x: Tensor, y: Tensor, sizes: Shape) -> tuple[PackedCall, int, object]:
        """Returns the layer's call, the address of the offsets, and what keeps both alive."""
        call = build_call(x, self.edges(), x.dtype)
        offsets = self.tables.offsets.to(x).contiguous()
        if call.sizes[:4] != sizes[:4] or offsets.shape != sizes[1:4]:
            raise ValueError(_DAMAGED)
        return pack_call(call, (y,)), offsets.data_ptr(), (call, offsets)
