"""Autograd and the dispatcher take flat lists. Only this module knows their order.

The order is x, the gates, and then the tensors of each expert's `Edges`. Exported programs hold it.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from kanops.bases import BASES
from kanops.edges import TENSOR_FIELDS, ByOperand, ByParameter, Edges, Experts, Routing

Layout = list[int]  # for each expert: its number, its basis's kind and its variant
T = TypeVar("T")


def _split(values: Sequence[T], length: int) -> list[Sequence[T]]:
    return [values[n : n + length] for n in range(0, len(values), length)]


def flatten(
    x: Tensor, experts: Experts, routing: Routing | None
) -> tuple[list[Tensor | None], Layout, list[Tensor]]:
    """Returns the differentiable tensors, the layout, and the routing's indices."""
    tensors: list[Tensor | None] = [x, None if routing is None else routing.gates]
    layout = []
    for index, edges in experts.items():
        tensors += edges.tensors()
        layout += [index, edges.basis.kind, edges.variant]
    indices = [] if routing is None else [routing.chosen, routing.pairs, routing.bounds]
    return tensors, layout, indices


def unflatten(
    tensors: Sequence[Any], layout: Layout, indices: Sequence[Tensor]
) -> tuple[Tensor, Experts, Routing | None]:
    x, gates, *rest = tensors
    by_expert = zip(_split(layout, 3), _split(rest, len(TENSOR_FIELDS)), strict=True)
    experts = {
        index: Edges(BASES[kind], variant, *own) for (index, kind, variant), own in by_expert
    }
    return x, experts, None if gates is None else Routing(gates, *indices)


def group_by_operand(values: Sequence[T]) -> ByOperand[T]:
    """Takes a value for each flat tensor, and drops those for the tables."""
    x, gates, *rest = values
    by_expert = _split(rest, len(TENSOR_FIELDS))
    return ByOperand(x, gates, [ByParameter(*own) for *own, _table in by_expert])


def ungroup(values: ByOperand[T], for_tables: T) -> list[T]:
    """Undoes `group_by_operand`."""
    flat = [values.x, values.gates]
    for own in values.experts:
        flat += [*own, for_tables]
    return flat


def drop_absent(tensors: Sequence[Tensor | None]) -> tuple[list[Tensor], list[bool]]:
    """Operators take no optional tensors in lists, so a list of flags says which were given."""
    return [t for t in tensors if t is not None], [t is not None for t in tensors]


def restore_absent(values: Iterable[Any], present: Sequence[bool]) -> list[Any]:
    """Undoes `drop_absent`."""
    remaining = iter(values)
    return [next(remaining) if given else None for given in present]
