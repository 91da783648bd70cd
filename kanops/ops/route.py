"""Top-k routing."""

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.interface import Backend
from kanops.edges import Routing
from kanops.ops.modes import needs_dispatcher, needs_reference
from kanops.reference import route as reference


def _allocate(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    if logits.dim() != 2 or not 1 <= top_k <= logits.shape[1]:
        raise ValueError(f"cannot choose {top_k} experts from logits of shape {logits.shape}")
    if logits.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"logits must be float32 or float64, got {logits.dtype}")
    rows, experts = logits.shape
    return (
        logits.new_empty((rows, top_k), dtype=torch.int64),
        logits.new_empty(rows * top_k, dtype=torch.int64),
        logits.new_empty(experts + 1, dtype=torch.int64),
    )


def select_on(backend: Backend | None, logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    indices = _allocate(logits, top_k)
    if backend is None or not len(logits):
        return reference.route(logits, top_k)
    backend.route(logits.contiguous(), *indices)
    return indices


def _select(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    return select_on(backends.choose(logits, None), logits, top_k)


route_op = torch.library.custom_op("kanops::route", _select, mutates_args=())
route_op.register_fake(_allocate)


def route(logits: Tensor, top_k: int) -> Routing:
    """Sends each row of (rows, experts) logits to its `top_k` experts. No row is dropped.

    The gates are a softmax over the kept logits. Over one logit that would be constant, and the
    gate would never learn, so `top_k=1` takes the expert's share of a softmax over all of them.
    """
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    if needs_reference():
        chosen, pairs, bounds = reference.route(logits.detach(), top_k)
    else:
        select = route_op if needs_dispatcher(logits, logits) else _select
        chosen, pairs, bounds = select(logits.detach(), top_k)
    if top_k == 1:
        return Routing(logits.softmax(-1).gather(1, chosen), chosen, pairs, bounds)
    return Routing(logits.gather(1, chosen).softmax(-1), chosen, pairs, bounds)
