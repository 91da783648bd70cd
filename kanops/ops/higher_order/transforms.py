"""The rules of forward mode and of `vmap` for the partials of a form."""

from collections.abc import Iterator

from torch import Tensor

from kanops.bases import BASES
from kanops.ops.higher_order.form import BY_V, BY_WEIGHTS, Form, Partial, multiply

Tangents = dict[str, Tensor | None]
BatchDims = dict[str, int | None]


def _product_rule_terms(
    by: int, form: Form, tangents: Tangents
) -> Iterator[tuple[Form, Tensor | None]]:
    """Yields, for each operand that moves, a form and a factor for its partial."""
    for name in ("dy", "v"):
        if tangents[name] is not None:
            yield form.with_operands(**{name: tangents[name]}), None
    if tangents["weight"] is not None or tangents["base"] is not None:
        yield form.with_weights(tangents["weight"], tangents["base"]), None
    if (dx := tangents["x"]) is not None:
        if by == BY_V:
            yield form.differentiate(by_x=1), dx
        else:
            yield form.differentiate(by_x=1).with_operands(v=multiply(dx, form.v)), None
    if (dshift := tangents["shift"]) is not None:
        yield _scale_edges(by, form.differentiate(by_x=1), -dshift)
    if (dscale := tangents["scale"]) is not None:
        yield _scale_edges(by, form.differentiate(by_scale=1), dscale)


def _scale_edges(by: int, form: Form, factor: Tensor) -> tuple[Form, Tensor | None]:
    """A factor for each edge goes on the result if that has edges, and else on the weights."""
    if by == BY_WEIGHTS:
        return form, factor
    return form.with_operands(weight=factor * form.weight), None


def jvp_rule(
    partial: Partial, by: int, form: Form, tangents: Tangents
) -> tuple[Tensor, Tensor | None]:
    terms = list(_product_rule_terms(by, form, tangents))
    if not terms:  # Nothing moves that the form depends on.
        terms = [(form, form.x.new_zeros(()))]
    results = [(partial(by, term), factor) for term, factor in terms]

    def total(n: int) -> Tensor:
        first, *rest = (multiply(result[n], factor) for result, factor in results)
        return sum(rest, start=first)

    return total(0), total(1) if form.has_second_result(by) else None


def vmap_rule(
    partial: Partial, by: int, form: Form, dims: BatchDims, size: int
) -> tuple[tuple[Tensor, Tensor], tuple[int, int | None]]:
    """A batch of rows becomes more rows. With anything else in it, it becomes groups."""
    by_edge = {}
    by_row = {}
    for name, t in form.tensors().items():
        dim = dims[name]
        batch_first = t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0)
        if name in ("x", "v", "dy"):
            by_row[name] = batch_first
        else:
            by_edge[name] = batch_first
    if by != BY_WEIGHTS and all(dims[name] is None for name in by_edge):
        return partial(by, form.with_operands(**by_row)), (0, None)
    return _batch_as_groups(partial, by, form, dims, by_row, by_edge)


def _batch_as_groups(
    partial: Partial,
    by: int,
    form: Form,
    dims: BatchDims,
    by_row: dict[str, Tensor],
    by_edge: dict[str, Tensor],
) -> tuple[tuple[Tensor, Tensor], tuple[int, int | None]]:
    """The operands have the batch first."""
    basis = BASES[form.kind]
    shape = by_edge["weight"].shape
    has_groups = len(shape) == (5 if basis.has_features else 4)
    table = by_edge.get("table")
    groups_share_table = (
        table is not None and not basis.has_table_per_input and table.dim() == 1 + basis.table_dims
    )
    if groups_share_table and dims["table"] is None:
        del by_edge["table"]
    elif table is not None and groups_share_table and has_groups:
        by_edge["table"] = table.unsqueeze(1).expand(*shape[:2], *table.shape[1:])

    if has_groups:
        operands = {name: t.flatten(0, 1) for name, t in by_edge.items()}
        operands |= {name: t.movedim(0, -3).flatten(-3, -2) for name, t in by_row.items()}
    else:
        operands = by_edge | {name: t.movedim(0, -2) for name, t in by_row.items()}
    first, second = partial(by, form.with_operands(**operands))

    if form.has_second_result(by):
        return (first.view(shape), second.view(shape[:-1])), (0, 0)
    if by == BY_WEIGHTS:
        first = first.view(shape)
    elif has_groups:
        first = first.unflatten(-2, shape[:2]).movedim(-3, 0)
    else:
        first = first.movedim(-2, 0)
    return (first, second), (0, None)
