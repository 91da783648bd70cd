"""The side door for torch.compile and torch.export: the passes as registered operators.

Eager calls skip these, since the dispatcher costs more than a small layer does. Exported programs
hold `kanops::layer` and its arguments, so a new one must have a default.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends import passes
from kanops.edges import ByOperand, Experts, Routing
from kanops.ops import flatten, flops
from kanops.ops.higher_order import layer as higher_order
from kanops.ops.modes import is_last_derivative
from kanops.reference import passes as reference
from kanops.torch_private import teach_flop_counters


def run(x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype) -> Tensor:
    if not torch.compiler.is_compiling():
        own = torch.ops.kanops
        teach_flop_counters({own.layer: _forward_flops, own.layer_backward: _backward_flops})
    return layer_op(*pack_operands(x, experts, routing), None if dtype is x.dtype else dtype)[0]


def pack_operands(x: Tensor, experts: Experts, routing: Routing | None) -> tuple[Any, ...]:
    """Returns the first four arguments of `layer_op`."""
    tensors, layout, indices = flatten.flatten(x, experts, routing)
    given, present = flatten.drop_absent(tensors)
    return given, present, layout, indices


def unpack_operands(
    tensors: Sequence[Tensor], present: Sequence[bool], layout: list[int], indices: Sequence[Tensor]
) -> tuple[Tensor, Experts, Routing | None]:
    return flatten.unflatten(flatten.restore_absent(tensors, present), layout, indices)


@torch.library.custom_op("kanops::layer", mutates_args=())
def layer_op(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """Returns the output, and each pair's ungated result (empty for a lone layer)."""
    x, experts, routing = unpack_operands(tensors, present, layout, indices)
    dtype = dtype or x.dtype
    chosen = backends.choose_all(x, experts, dtype)
    if chosen is None:
        return _forward_by_reference(x, experts, routing, dtype)
    if routing is None:
        return passes.layer_forward(chosen[0], x, experts[0], None, dtype), x.new_empty(0)
    y, kept = passes.mixture_forward(chosen, x, experts, routing, keep=True, dtype=dtype)
    assert kept is not None
    return y, kept


def _forward_by_reference(
    x: Tensor, experts: Experts, routing: Routing | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    if routing is None:
        return reference.forward(x, experts, None).to(dtype).contiguous(), x.new_empty(0)
    # A rank's ungated results are the mixture's output when only that rank has a gate, of one.
    ungated = []
    for gates in torch.eye(routing.gates.shape[1], dtype=x.dtype, device=x.device):
        alone = routing._replace(gates=gates.expand_as(routing.gates))
        ungated.append(reference.forward(x, experts, alone))
    kept = torch.stack(ungated, dim=1)
    return (kept * routing.gates.unsqueeze(-1)).sum(1).to(dtype), kept.to(dtype)


@layer_op.register_fake
def _layer_shapes(
    tensors: list[Tensor],
    present: list[bool],
    layout: list[int],
    indices: list[Tensor],
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    x, experts, routing = unpack_operands(tensors, present, layout, indices)
    width = passes.output_width(experts)
    y = x.new_empty((*x.shape[:-1], width), dtype=dtype or x.dtype)
    if routing is None:
        return y, x.new_empty(0)
    return y, y.new_empty((*routing.gates.shape, width))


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
    """Returns the gradients that are wanted, in the flat order."""
    x, experts, routing = unpack_operands(tensors, present, layout, indices)
    chosen = backends.choose_all(x, experts, dy.dtype)
    asked = flatten.group_by_operand(wanted)
    if chosen is None:
        grads = reference.backward(x, experts, routing, dy.to(x.dtype), asked, in_operator=True)
    elif routing is None:
        dx, own = passes.layer_backward(chosen[0], x, experts[0], dy, asked.x, asked.experts[0])
        grads = ByOperand(dx, None, [own])
    else:
        grads = passes.mixture_backward(chosen, x, experts, routing, kept, dy, asked)
    given, _ = flatten.drop_absent(flatten.ungroup(grads, for_tables=None))
    if chosen is None:  # Autograd's results may be views, which an operator must not return.
        return [g.clone(memory_format=torch.contiguous_format) for g in given]
    return given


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
    operands = flatten.restore_absent(tensors, present)
    return [t.new_empty(t.shape) for t, want in zip(operands, wanted, strict=True) if want]


def wanted_gradients(ctx: Any, present: Sequence[bool]) -> ByOperand[bool]:
    """Reads them off the context of an operator whose first argument is the list of tensors."""
    needed = flatten.restore_absent(ctx.needs_input_grad[0], present)
    return flatten.group_by_operand([bool(need) for need in needed])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    tensors, ctx.present, ctx.layout, indices, *_ = inputs
    _, kept = output
    ctx.tensor_count = len(tensors)
    ctx.mark_non_differentiable(kept)
    ctx.save_for_backward(*tensors, *indices, kept)


def _backward(ctx: Any, dy: Tensor, _by_kept: Tensor) -> tuple[Any, ...]:
    *saved, kept = ctx.saved_tensors
    indices = saved[ctx.tensor_count :]
    operands = (saved[: ctx.tensor_count], ctx.present, ctx.layout, indices)
    asked = wanted_gradients(ctx, ctx.present)
    if is_last_derivative(dy):
        wanted = flatten.ungroup(asked, for_tables=False)
        grads = flatten.restore_absent(layer_backward_op(*operands, kept, dy, wanted), wanted)
    else:
        x, experts, routing = unpack_operands(*operands)
        chosen = backends.choose_all(x, experts, dy.dtype)
        by_operand = higher_order.backward(chosen, x, experts, routing, dy, asked)
        grads = flatten.ungroup(by_operand, for_tables=None)
    by_tensor = [g for g, given in zip(grads, ctx.present, strict=True) if given]
    by_argument = (by_tensor, None, None, [None] * len(indices), None)
    return by_argument[: len(ctx.needs_input_grad)]  # A call may leave out the dtype.


layer_op.register_autograd(_backward, setup_context=_save)


def _forward_flops(*arguments: Any, out_val: object) -> int:
    return flops.count_pass(*unpack_operands(*arguments[:4]))


def _backward_flops(*arguments: Any, out_val: object) -> int:
    *operands, _kept, _dy, wanted = arguments
    one_pass = flops.count_pass(*unpack_operands(*operands))
    return one_pass * flops.backward_passes(flatten.group_by_operand(wanted))
