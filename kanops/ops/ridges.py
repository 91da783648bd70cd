"""Gradients for a basis's own centres, widths, frequencies and phases.

Each such basis is a ridge basis. On a CPU one backward pass gives its table's gradient beside dx.
Everywhere else the lines are computed in PyTorch, and become the inputs of a wider layer.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.cpu.ridges import ridge_backward
from kanops.bases import RIDGE
from kanops.edges import TENSOR_FIELDS, ByParameter, Edges
from kanops.ops import modes
from kanops.ops.constants import constant
from kanops.precision import upcast
from kanops.reference.layer import scaled_weight
from kanops.reference.passes import Leaves, pull_back
from kanops.reference.ridge import ridge_arguments


def to_ridges(edges: Edges) -> Edges | None:
    """Returns the same functions on the ridge basis, if it has them."""
    assert edges.table is not None
    found = edges.basis.to_ridges(edges.variant, edges.table)
    if found is None:
        return None
    profile, lines = found
    if not edges.basis.has_table_per_input:
        *groups, _, inputs = edges.shape()
        lines = lines.unsqueeze(-3).expand(*groups, inputs, -1, -1)
    return Edges(RIDGE, profile, *edges.parameters(), lines)  # type: ignore[arg-type, call-arg]


def spread_inputs(x: Tensor, edges: Edges) -> tuple[Tensor, Edges]:
    """Returns each term's argument, and a layer of one term on those. It has no base branch."""
    assert edges.table is not None
    arguments = ridge_arguments(upcast(x), edges.table).flatten(-2)
    heights = edges.table[..., 2].unsqueeze(-3).to(edges.weight.dtype)
    weight = (scaled_weight(edges) * heights).flatten(-2).unsqueeze(-1)
    bare_profile = constant((1.0, 0.0, 1.0), arguments.dtype, x.device)
    table = bare_profile.expand(*weight.shape[:-3], weight.shape[-2], 1, -1)
    return arguments, Edges(RIDGE, edges.variant, weight, bias=edges.bias, table=table)


class RidgeFunction(torch.autograd.Function):
    """Its settings end with a function for the same layer, which serves higher derivatives."""

    @staticmethod
    def forward(
        ctx: Any,
        settings: tuple[CpuBackend, int, Callable[[Tensor, Edges], Tensor]],
        x: Tensor,
        *tensors: Any,
    ) -> Tensor:
        ctx.settings = settings
        ctx.save_for_backward(x, *tensors)
        backend, profile, _ = settings
        return passes.layer_forward(backend, x, Edges(RIDGE, profile, *tensors))

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        backend, profile, run_differentiably = ctx.settings
        x, *tensors = ctx.saved_tensors
        if modes.is_last_derivative(dy):
            edges = Edges(RIDGE, profile, *tensors)
            wanted = ByParameter(*ctx.needs_input_grad[2:-1])
            dx, grads, by_table = ridge_backward(backend, x, edges, dy, wanted)
            return None, dx, *grads, by_table
        given = dict(zip(("x", *TENSOR_FIELDS), (x, *tensors), strict=True))

        def run(leaves: Leaves) -> Tensor:
            x, *tensors = (given | leaves).values()
            return run_differentiably(x, Edges(RIDGE, profile, *tensors))

        named = zip(given.items(), ctx.needs_input_grad[1:], strict=True)
        leaves = {name: t for (name, t), is_wanted in named if is_wanted}
        return None, *map(pull_back(run, leaves, dy).get, given)
