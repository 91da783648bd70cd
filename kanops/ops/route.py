"""Top-k routing."""

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.passes import allocate_routes, select_on
from kanops.edges import Routing
from kanops.ops.modes import needs_dispatcher, needs_reference
from kanops.reference import route as reference
from kanops.torch_private import transforms_active


def _select(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    return select_on(backends.choose(logits, None), logits, top_k)


route_op = torch.library.custom_op("kanops::route", _select, mutates_args=())
route_op.register_fake(allocate_routes)


def route(logits: Tensor, top_k: int) -> Routing:
    """Sends each row of (rows, experts) logits to its `top_k` experts. No row is dropped.

    The gates are a softmax over the kept logits. Over one logit that would be constant, and the
    gate would never learn, so `top_k=1` takes the expert's share of a softmax over all of them.
    """
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    plainly = torch.compiler.is_compiling() and backends.has_no_kernels(logits)
    if plainly or needs_reference() or transforms_active():  # the choice has no derivative
        chosen, pairs, bounds = reference.route(logits.detach(), top_k)
    else:
        select = route_op if needs_dispatcher(logits) else _select
        chosen, pairs, bounds = select(logits.detach(), top_k)
    if top_k == 1:
        return Routing(logits.softmax(-1).gather(1, chosen), chosen, pairs, bounds)
    return Routing(logits.gather(1, chosen).softmax(-1), chosen, pairs, bounds)
