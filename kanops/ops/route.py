"""Top-k routing."""

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import passes
from kanops.edges import Routing
from kanops.ops import modes
from kanops.precision import upcast
from kanops.reference import route as reference
from kanops.torch_private import transforms_active


def _select_experts(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    return passes.select_experts(backends.choose(logits, None), logits, top_k)


route_op = torch.library.custom_op("kanops::route", _select_experts, mutates_args=())
route_op.register_fake(passes.allocate_routes)


def route(logits: Tensor, top_k: int) -> Routing:
    """Sends each row of (rows, experts) logits to its `top_k` experts. No row is dropped.

    The gates are a softmax over the kept logits. Over one logit that would be constant, and the
    gate would never learn, so `top_k=1` takes the expert's share of a softmax over all of them.
    """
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
