"""Top-k routing, and calling an expert that is no kernel of ours."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends import passes
from kanops.edges import Routing
from kanops.ops import modes
from kanops.precision import autocast_dtype, upcast
from kanops.reference import route as reference
from kanops.torch_private import is_batch_norm, transforms_active


def _select_experts(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    return passes.select_experts(backends.choose(logits, None), logits, top_k)


route_op = torch.library.custom_op("kanops::route", _select_experts, mutates_args=())
route_op.register_fake(passes.allocate_routes)


def route(logits: Tensor, top_k: int) -> Routing:
    """`kanops.functional.route` says what the gates are."""
    logits = upcast(logits)
    # The choice has no derivative, so forward mode needs no door of its own.
    if modes.needs_plain_operations(logits) or modes.needs_reference() or transforms_active():
        chosen, pairs, bounds = reference.route(logits.detach(), top_k)
    elif modes.needs_dispatcher(logits):
        chosen, pairs, bounds = route_op(logits.detach(), top_k)
    else:
        chosen, pairs, bounds = _select_experts(logits.detach(), top_k)
    if top_k == 1:
        return Routing(logits.softmax(-1).gather(1, chosen), chosen, pairs, bounds)
    return Routing(logits.gather(1, chosen).softmax(-1), chosen, pairs, bounds)


def call_expert(
    rows: Tensor, expert: Callable[[Tensor], Tensor], index: int, routing: Routing
) -> Tensor:
    """Returns an expert's gated part of the result, in the dtype that a kernel would give."""
    dtype = autocast_dtype(rows) if rows.dtype is not torch.float64 else None
    return _gate_expert(rows, expert, index, routing).to(dtype or rows.dtype)


def _gate_expert(
    rows: Tensor, expert: Callable[[Tensor], Tensor], index: int, routing: Routing
) -> Tensor:
    top_k = routing.chosen.shape[1]
    needs_whole_batch = isinstance(expert, nn.Module) and any(map(is_batch_norm, expert.modules()))
    if needs_whole_batch or top_k == routing.bounds.shape[0] - 1:
        gate = torch.where(routing.chosen == index, routing.gates, 0).sum(-1, keepdim=True)
        return gate * _check_rows(expert(rows), rows)
    # Picking rows gives a shape that depends on the data: no good for a tracer or a GPU stream.
    if not rows.is_cpu or not modes.is_eager(rows):
        return reference.gated_expert(rows, lambda x: _check_rows(expert(x), x), index, routing)
    pairs = routing.pairs[routing.bounds[index] : routing.bounds[index + 1]]
    own_rows = pairs // top_k
    own = rows[own_rows]
    part = routing.gates.flatten()[pairs].unsqueeze(1) * _check_rows(expert(own), own)
    return part.new_zeros(len(rows), part.shape[1]).index_copy(0, own_rows, part)


def _check_rows(y: Tensor, x: Tensor) -> Tensor:
    if y.dim() != 2 or y.shape[0] != x.shape[0]:
        raise ValueError(
            f"an expert must return shape ({x.shape[0]}, out_features); got {tuple(y.shape)}"
        )
    return y
