"""The passes as registered operators, for torch.compile and torch.export.

Eager calls skip these: the dispatcher costs more than a small layer does. Operators take no
optional tensors in lists, so `present` says which of the flat tensors were given.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from kanops import backends
from kanops.backends.interface import Backend
from kanops.edges import Routing
from kanops.ops import passes
from kanops.ops.modes import backward_needs_reference


def _spread(values: Iterable[Any], present: Sequence[bool]) -> list[Any]:
    remaining = iter(values)
    return [next(remaining) if given else None for given in present]


def _unpack(
    tensors: Sequence[Tensor], present: Sequence[bool], layout: list[int], indices: Sequence[Tensor]
) -> tuple[Tensor, passes.Experts, Routing | None]:
    x, gates, *rest = _spread(tensors, present)
    return x, passes.unflatten(layout, rest), None if gates is None else Routing(gates, *indices)


def choose_all(x: Tensor, experts: passes.Experts) -> list[Backend] | None:
    """A back end for each expert, or None if any needs the reference."""
    if x.dtype.itemsize == 2 and not backends.takes_half(x):
        return None
    chosen = [b for edges in experts.values() if (b := backends.choose(x, edges)) is not None]
    return chosen if len(chosen) == len(experts) else None


@torch.library.custom_op("kanops::layer", mutates_args=())
def layer_op(
    tensors: list[Tensor], present: list[bool], layout: list[int], indices: list[Tensor]
) -> tuple[Tensor, Tensor]:
    x, experts, routing = _unpack(tensors, present, layout, indices)
    chosen = choose_all(x, experts)
    if routing is None:
        if chosen is None:
            return passes.reference_forward(x, experts, None).contiguous(), x.new_empty(0)
        return passes.layer_forward(chosen[0], x, experts[0]), x.new_empty(0)
    if chosen is None:
        ranks = torch.eye(routing.gates.shape[1], dtype=x.dtype, device=x.device)
        alone = [routing._replace(gates=rank.expand_as(routing.gates)) for rank in ranks]
        each = torch.stack([passes.reference_forward(x, experts, r) for r in alone], dim=1)
        return (each * routing.gates.unsqueeze(-1)).sum(1).to(x.dtype), each
    y, kept = passes.mixture_forward(chosen, x, experts, routing, keep=True)
    assert kept is not None
    return y, kept


@layer_op.register_fake
def _layer_shapes(
    tensors: list[Tensor], present: list[bool], layout: list[int], indices: list[Tensor]
) -> tuple[Tensor, Tensor]:
    x, experts, routing = _unpack(tensors, present, layout, indices)
    width = passes.output_width(experts)
    kept = x.new_empty(0 if routing is None else (*routing.gates.shape, width))
    return x.new_empty((*x.shape[:-1], width)), kept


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
    chosen = choose_all(x, experts)
    if chosen is None:
        grads = passes.reference_backward(x, experts, routing, dy, wanted, in_operator=True)
        return [g.clone(memory_format=torch.contiguous_format) for g in grads if g is not None]
    grads = passes.backward(chosen, x, experts, routing, kept, dy, wanted)
    return [g for g in grads if g is not None]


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
    pairs = zip(_spread(tensors, present), wanted, strict=True)
    return [t.new_empty(t.shape) for t, want in pairs if want]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    tensors, ctx.present, ctx.layout, indices = inputs
    ctx.count = len(tensors)
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*tensors, *indices, output[1])


def _backward(ctx: Any, dy: Tensor, _: Tensor) -> tuple[Any, ...]:
    *saved, kept = ctx.saved_tensors
    tensors, indices = saved[: ctx.count], saved[ctx.count :]
    wanted = [bool(need) for need in _spread(ctx.needs_input_grad[0], ctx.present)]
    wanted[7::6] = [False] * (len(ctx.layout) // 3)  # tables are constants
    if backward_needs_reference(dy):
        unpacked = _unpack(tensors, ctx.present, ctx.layout, indices)
        grads = passes.reference_backward(*unpacked, dy, wanted)
    else:
        given = layer_backward_op(tensors, ctx.present, ctx.layout, indices, kept, dy, wanted)
        grads = _spread(given, wanted)
    by_tensor = [g for g, given in zip(grads, ctx.present, strict=True) if given]
    return by_tensor, None, None, [None] * len(indices)


layer_op.register_autograd(_backward, setup_context=_save)


def operands(x: Tensor, experts: passes.Experts, routing: Routing | None) -> tuple[Any, ...]:
    """The arguments of `layer_op`."""
    layout, tensors = passes.flatten(experts)
    flat = [x, None if routing is None else routing.gates, *tensors]
    indices = [] if routing is None else [routing.chosen, routing.pairs, routing.bounds]
    return [t for t in flat if t is not None], [t is not None for t in flat], layout, indices
