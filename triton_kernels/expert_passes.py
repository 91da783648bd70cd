"""Launches the kernels of experts.py. The layer's groups are the experts.

Several of them may serve one row, so each pair gets a result of its own, and those are added last.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from . import experts, tiling
from .layer import Gradients, Layer, is_any_wanted, pack_weights, unpack_gradients
from .tiling import ceil_div


class _Pass:
    """Goes through the slots, as many at a time as a workspace of bounded size holds."""

    def __init__(self, layer: Layer, chosen: Tensor, workspace_bytes: int) -> None:
        self.layer = layer
        self.chosen = chosen
        self.plan = plan = layer.plan
        self.most_slots = plan.rows * min(chosen.shape[1], plan.sizes.groups)
        line_bytes = plan.sizes.features * plan.product_dtype.itemsize
        self.slots = max(1, min(self.most_slots, workspace_bytes // line_bytes))
        shape = (self.slots, plan.sizes.features)
        self.workspace = layer.x.new_empty(shape, dtype=plan.product_dtype)
        self.row_blocks = ceil_div(min(plan.rows, self.slots), tiling.EXPERT_ROWS["BLOCK_R"])

    def list_windows(self) -> Iterator[tuple[Any, ...]]:
        """Yields the kernels' arguments from `row_list` to `rows`."""
        layer = self.layer
        experts = (layer.row_list, layer.expert, self.plan.sizes.groups)
        for first_slot in range(0, self.most_slots, self.slots):
            yield (*experts, first_slot, self.slots, self.plan.rows)

    def allocate_by_pair(self, width: int) -> Tensor:
        return self.layer.x.new_zeros((*self.chosen.shape, width), dtype=torch.float32)

    def expand(self, window: tuple[Any, ...], by_pair: Tensor | None, expand: bool) -> None:
        layer = self.layer
        tensors = (layer.x, layer.multiplier, layer.table, self.chosen, self.workspace, by_pair)
        programs = ceil_div(self.slots * self.plan.sizes.inputs, tiling.ELEMENTS["BLOCK"])
        options = self.plan.basis | tiling.ELEMENTS | {"EXPAND": expand}
        arguments = (*tensors, *window, *self.plan.sizes[1:])
        tiling.launch(experts.expand_pairs, programs, arguments, options)

    def multiply(
        self, kernel: Any, tile: tiling.Tile, row_blocks: int, columns: int, *arguments: Any
    ) -> None:
        sizes = self.plan.sizes
        programs = sizes.groups * row_blocks * ceil_div(columns, tile["BLOCK_C"])
        options = {**tile, "PRECISION": self.plan.precision}
        tiling.launch(kernel, programs, (*arguments, sizes.outputs, sizes.features), options)


def forward(
    layer: Layer, chosen: Tensor, y: Tensor, kept: Tensor | None, workspace_bytes: int
) -> None:
    assert layer.row_list is not None
    work = _Pass(layer, chosen, workspace_bytes)
    outputs = layer.plan.sizes.outputs
    packed = pack_weights(layer)
    by_pair = work.allocate_by_pair(outputs)
    for window in work.list_windows():
        work.expand(window, None, expand=True)
        arguments = (work.workspace, packed, by_pair, kept, *window)
        tile = tiling.EXPERT_ROWS
        work.multiply(experts.expert_forward, tile, work.row_blocks, outputs, *arguments)
    gates = layer.row_list[2]
    y += by_pair.mul_(gates.unsqueeze(-1)).sum(1)


def backward(
    layer: Layer,
    chosen: Tensor,
    dy: Tensor,
    dx: Tensor | None,
    grads: Gradients,
    workspace_bytes: int,
) -> None:
    work = _Pass(layer, chosen, workspace_bytes)
    groups, inputs, outputs, _, features, _ = layer.plan.sizes
    packed = by_pair = sums = None
    if dx is not None:
        packed = pack_weights(layer)
        by_pair = work.allocate_by_pair(inputs)
    if is_any_wanted(grads):
        sums = layer.x.new_zeros((groups, outputs, features), dtype=torch.float32)
    for window in work.list_windows():
        if packed is not None:
            kernel, tile = experts.expert_feature_gradient, tiling.EXPERT_ROWS
            work.multiply(
                kernel, tile, work.row_blocks, features, dy, packed, work.workspace, *window
            )
        work.expand(window, by_pair, expand=sums is not None)
        if sums is not None:
            kernel, tile = experts.expert_weight_gradient, tiling.EXPERT_WEIGHTS
            output_blocks = ceil_div(outputs, tile["BLOCK_R"])
            work.multiply(kernel, tile, output_blocks, features, dy, work.workspace, sums, *window)
    if sums is not None:
        unpack_gradients(layer, sums, grads)
    if dx is not None and by_pair is not None:
        dx += by_pair.sum(1)
