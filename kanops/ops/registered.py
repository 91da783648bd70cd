"""The passes as registered operators, for torch.compile and torch.export.

Eager calls skip these: the dispatcher costs more than a small layer does. Exported programs hold
`kanops::layer` and its arguments, so a new one must have a default.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import passes
from kanops.edges import ByOperand, Experts, Routing
from kanops.ops import derivatives, flat, flops
from kanops.ops.modes import is_last_derivative
from kanops.reference import passes as reference
from kanops.torch_private import teach_flop_counters


def _unpack(
    tensors: Sequence[Tensor], present: Sequence[bool], layout: list[int], indices: Sequence[Tensor]
) -> tuple[Tensor, Experts, Routing | None]:
    return flat.unflatten(flat.spread(tensors, present), layout, indices)


@torch.library.custom_op("kanops::layer", mutates_args=())
def layer_op(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    x, experts, routing = _unpack(tensors, present, layout, indices)
    dtype = dtype or x.dtype
    chosen = backends.choose_all(x, experts, dtype)
    if routing is None:
        if chosen is None:
            return reference.forward(x, experts, None).to(dtype).contiguous(), x.new_empty(0)
        return passes.layer_forward(chosen[0], x, experts[0], None, dtype), x.new_empty(0)
    if chosen is None:
        ranks = torch.eye(routing.gates.shape[1], dtype=x.dtype, device=x.device)
        alone = [routing._replace(gates=rank.expand_as(routing.gates)) for rank in ranks]
        each = torch.stack([reference.forward(x, experts, r) for r in alone], dim=1)
        return (each * routing.gates.unsqueeze(-1)).sum(1).to(dtype), each.to(dtype)
    y, kept = passes.mixture_forward(chosen, x, experts, routing, True, dtype)
    assert kept is not None
    return y, kept


@layer_op.register_fake
def _layer_shapes(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    x, experts, routing = _unpack(tensors, present, layout, indices)
    dtype = dtype or x.dtype
    width = passes.output_width(experts)
    y = x.new_empty((*x.shape[:-1], width), dtype=dtype)
    return y, x.new_empty(0) if routing is None else y.new_empty((*routing.gates.shape, width))


@torch.library.custom_op("kanops::layer_backward", mutates_args=())
def layer_backward_op(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    kept: Tensor,
    dy: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    x, experts, routing = _unpack(tensors, present, layout, indices)
    chosen = backends.choose_all(x, experts, dy.dtype)
    asked = flat.by_operand(wanted)
    if chosen is None:
        grads = reference.backward(x, experts, routing, dy.to(x.dtype), asked, in_operator=True)
        given = [g for g in flat.in_order(grads, None) if g is not None]
        return [g.clone(memory_format=torch.contiguous_format) for g in given]
    if routing is None:
        dx, own = passes.layer_backward(chosen[0], x, experts[0], dy, asked.x, asked.experts[0])
        grads = ByOperand(dx, None, [own])
    else:
        grads = passes.mixture_backward(chosen, x, experts, routing, kept, dy, asked)
    return [g for g in flat.in_order(grads, None) if g is not None]


@layer_backward_op.register_fake
def _gradient_shapes(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    kept: Tensor,
    dy: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    pairs = zip(flat.spread(tensors, present), wanted, strict=True)
    return [t.new_empty(t.shape) for t, want in pairs if want]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    tensors, ctx.present, ctx.layout, indices, *_ = inputs
    ctx.count = len(tensors)
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*tensors, *indices, output[1])


def _backward(ctx: Any, dy: Tensor, _: Tensor) -> tuple[Any, ...]:
    *saved, kept = ctx.saved_tensors
    tensors, indices = saved[: ctx.count], saved[ctx.count :]
    needed = [bool(need) for need in flat.spread(ctx.needs_input_grad[0], ctx.present)]
    asked = flat.by_operand(needed)
    if is_last_derivative(dy):
        wanted = flat.in_order(asked, False)
        given = layer_backward_op(tensors, ctx.present, ctx.layout, indices, kept, dy, wanted)
        grads = flat.spread(given, wanted)
    else:
        x, experts, routing = _unpack(tensors, ctx.present, ctx.layout, indices)
        chosen = backends.choose_all(x, experts, dy.dtype)
        grads = flat.in_order(derivatives.backward(chosen, x, experts, routing, dy, asked), None)
    by_tensor = [g for g, given in zip(grads, ctx.present, strict=True) if given]
    return (by_tensor, None, None, [None] * len(indices), None)[: len(ctx.needs_input_grad)]


layer_op.register_autograd(_backward, setup_context=_save)


def operands(x: Tensor, experts: Experts, routing: Routing | None) -> tuple[Any, ...]:
    """The arguments of `layer_op`."""
    tensors, layout, indices = flat.flatten(x, experts, routing)
    return [t for t in tensors if t is not None], [t is not None for t in tensors], layout, indices


def _forward_flops(*arguments: Any, out_val: object) -> int:
    return flops.of_pass(*_unpack(*arguments[:4]))


def _backward_flops(*arguments: Any, out_val: object) -> int:
    *given, _kept, _dy, wanted = arguments
    asked = flat.by_operand(wanted)
    return flops.of_pass(*_unpack(*given)) * (asked.x + any(map(any, asked.experts)))


def run(x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype) -> Tensor:
    if not torch.compiler.is_compiling():
        own = torch.ops.kanops
        teach_flop_counters({own.layer: _forward_flops, own.layer_backward: _backward_flops})
    return layer_op(*operands(x, experts, routing), None if dtype is x.dtype else dtype)[0]
