"""The rules of forward mode and of `vmap` for the partials of a form."""

from collections.abc import Iterator

from torch import Tensor

from kanops.edges import Kind
from kanops.ops.form import BY_V, BY_WEIGHTS, Form, Partial, times

Tangents = dict[str, Tensor | None]


def _terms(by: int, form: Form, tangents: Tangents) -> Iterator[tuple[Form, Tensor | None]]:
    """For each operand that moves: a form, and a factor for its partial."""
    for name in ("dy", "v"):
        if tangents[name] is not None:
            yield form.changed(**{name: tangents[name]}), None  # type: ignore[arg-type]
    if tangents["weight"] is not None or tangents["base"] is not None:
        yield form.with_weights(tangents["weight"], tangents["base"]), None
    if (dx := tangents["x"]) is not None:
        raised = form.changed(by_x=1)
        yield (raised, dx) if by == BY_V else (raised.changed(v=times(dx, form.v)), None)
    for name, sign, orders in (("shift", -1, (1, 0)), ("scale", 1, (0, 1))):
        if (step := tangents[name]) is None:
            continue
        if by == BY_WEIGHTS:
            yield form.changed(*orders), sign * step
        else:
            yield form.changed(*orders, weight=sign * step * form.weight), None


def push_forward(
    partial: Partial, by: int, form: Form, tangents: Tangents
) -> tuple[Tensor, Tensor | None]:
    # Tables are constants, so where only one moves the tangent is zero.
    terms = list(_terms(by, form, tangents)) or [(form, form.x.new_zeros(()))]
    results = [(partial(by, term), factor) for term, factor in terms]

    def total(n: int) -> Tensor:
        first, *rest = (times(result[n], factor) for result, factor in results)
        return sum(rest, start=first)

    return total(0), total(1) if form.has_second_result(by) else None


def batched(
    partial: Partial, by: int, form: Form, dims: dict[str, int | None], size: int
) -> tuple[tuple[Tensor, Tensor], tuple[int, int | None]]:
    """A batch of rows becomes more rows. With anything else in it, it becomes groups."""
    stacked = {
        name: t.expand(size, *t.shape) if (dim := dims[name]) is None else t.movedim(dim, 0)
        for name, t in form.tensors().items()
    }
    by_row = {name: stacked.pop(name) for name in ("x", "v", "dy") if name in stacked}
    if by != BY_WEIGHTS and all(dims[name] is None for name in stacked):
        return partial(by, form.changed(0, 0, **by_row)), (0, None)

    shape = stacked["weight"].shape
    grouped = len(shape) == (4 if form.kind == Kind.WAVELET else 5)
    if form.kind not in (Kind.SPLINE, Kind.WAVELET):
        table = stacked["table"]
        shared = table.dim() == (2 if form.kind == Kind.FOURIER else 3)
        if shared and dims["table"] is None:
            del stacked["table"]
        elif shared and grouped:
            stacked["table"] = table.unsqueeze(1).expand(*shape[:2], *table.shape[1:])
    folded = {name: t.flatten(0, 1) if grouped else t for name, t in stacked.items()}
    for name, t in by_row.items():
        folded[name] = t.movedim(0, -3).flatten(-3, -2) if grouped else t.movedim(0, -2)

    first, second = partial(by, form.changed(0, 0, **folded))
    if by != BY_WEIGHTS:
        first = first.unflatten(-2, shape[:2]).movedim(-3, 0) if grouped else first.movedim(-2, 0)
        return (first, second), (0, None)
    if form.base is None:
        return (first.view(shape), second), (0, None)
    return (first.view(shape), second.view(shape[:-1])), (0, 0)
