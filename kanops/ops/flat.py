"""Autograd and the dispatcher take flat lists. Only this module knows their order.

The order is x, the gates, and then the tensors of each expert's `Edges`. Exported programs hold it.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from kanops.edges import TENSOR_FIELDS, ByOperand, ByParameter, Edges, Experts, Routing
from kanops.torch_private import gradient_is_used

Layout = list[int]  # for each expert: its number, kind and variant
T = TypeVar("T")


def _in_runs(values: Sequence[T], length: int) -> list[Sequence[T]]:
    return [values[n : n + length] for n in range(0, len(values), length)]


def flatten(
    x: Tensor, experts: Experts, routing: Routing | None
) -> tuple[list[Tensor | None], Layout, list[Tensor]]:
    """The differentiable tensors, the layout, and the routing's indices."""
    gates, *indices = routing or (None,)
    layout = [n for index, e in experts.items() for n in (index, e.kind, e.variant)]
    return [x, gates, *(t for e in experts.values() for t in e.tensors())], layout, indices


def unflatten(
    tensors: Sequence[Any], layout: Layout, indices: Sequence[Tensor]
) -> tuple[Tensor, Experts, Routing | None]:
    x, gates, *rest = tensors
    runs = zip(_in_runs(layout, 3), _in_runs(rest, len(TENSOR_FIELDS)), strict=True)
    experts = {index: Edges(kind, variant, *own) for (index, kind, variant), own in runs}
    return x, experts, None if gates is None else Routing(gates, *indices)


def by_operand(values: Sequence[T]) -> ByOperand[T]:
    x, gates, *rest = values
    runs = _in_runs(rest, len(TENSOR_FIELDS))
    return ByOperand(x, gates, [ByParameter(*own) for *own, _table in runs])


def in_order(values: ByOperand[T], for_tables: T) -> list[T]:
    return [values.x, values.gates, *(v for own in values.experts for v in (*own, for_tables))]


def spread(values: Iterable[Any], present: Sequence[bool]) -> list[Any]:
    """Operators take no optional tensors in lists, so a list of flags says which were given."""
    remaining = iter(values)
    return [next(remaining) if given else None for given in present]


def any_gradient_used(ctx: Any, start: int) -> bool:
    """Whether this backward pass has a use for the gradient of any tensor from number `start` on.

    `needs_input_grad` cannot tell: it is also true of the parameters in `autograd.grad(u, x)`.
    """
    for node, _ in ctx.next_functions[start:]:
        if node is not None and gradient_is_used(node):
            return True
    return False
