"""The autograd function of a mixture's eager call."""

from typing import Any

import torch
from torch import Tensor

from kanops.backends import passes
from kanops.backends.interface import Backend
from kanops.edges import NO_PARAMETERS, Experts, Routing
from kanops.ops import flatten, modes
from kanops.ops.higher_order import layer as higher_order


def run_mixture(
    chosen: list[Backend], x: Tensor, experts: Experts, routing: Routing, dtype: torch.dtype
) -> Tensor:
    if not torch.is_grad_enabled():
        return passes.mixture_forward(chosen, x, experts, routing, keep=False, dtype=dtype)[0]
    tensors, layout, indices = flatten.flatten(x, experts, routing)
    return MixtureFunction.apply((chosen, layout, indices, dtype), *tensors)


class MixtureFunction(torch.autograd.Function):
    """Saves its inputs and, if the gates need them for their gradient, the ungated results."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: tuple[list[Backend], flatten.Layout, list[Tensor], torch.dtype],
        *tensors: Tensor | None,
    ) -> Tensor:
        ctx.plan = plan
        chosen, layout, indices, dtype = plan
        x, experts, routing = flatten.unflatten(tensors, layout, indices)
        assert routing is not None
        keep = flatten.group_by_operand(ctx.needs_input_grad[1:]).gates
        y, kept = passes.mixture_forward(chosen, x, experts, routing, keep, dtype)
        ctx.save_for_backward(kept, *tensors)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        chosen, layout, indices, _ = ctx.plan
        kept, *tensors = ctx.saved_tensors
        x, experts, routing = flatten.unflatten(tensors, layout, indices)
        assert routing is not None
        wanted = flatten.group_by_operand(ctx.needs_input_grad[1:])
        if not modes.any_gradient_used(ctx, start=2):  # x and the gates come first.
            wanted = wanted._replace(experts=[NO_PARAMETERS] * len(experts))
        if modes.is_last_derivative(dy):
            grads = passes.mixture_backward(chosen, x, experts, routing, kept, dy, wanted)
        else:
            grads = higher_order.backward(chosen, x, experts, routing, dy, wanted)
        return None, *flatten.ungroup(grads, for_tables=None)
