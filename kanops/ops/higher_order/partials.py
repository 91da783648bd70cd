"""The three partials of a form on the kernels, differentiable to any depth."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from kanops import backends
from kanops.backends import passes
from kanops.edges import NO_PARAMETERS, ByParameter, Derivative
from kanops.ops import flops
from kanops.ops.higher_order import transforms
from kanops.ops.higher_order.form import (
    BY_DY,
    BY_V,
    BY_WEIGHTS,
    SETTING_COUNT,
    TENSOR_NAMES,
    Form,
    multiply,
)
from kanops.ops.modes import is_last_derivative, is_transformed, needs_dispatcher
from kanops.torch_private import (
    forward_mode_on,
    gradient_is_used,
    is_legacy_batched,
    saved_tensors,
    teach_flop_counters,
)


def _compute(by: int, form: Form) -> tuple[Tensor, Tensor]:
    """Runs a partial's kernel. Only that by the weights, with a base, has a second result."""
    x, edges = form.x, form.edges()
    backend = backends.load(form.backend)
    if by == BY_DY:
        return passes.layer_forward(backend, x, edges, form.derivative()), x.new_empty(0)
    assert form.dy is not None
    if by == BY_V:
        # A kernel's dx is one order above its call's.
        lower = Derivative(form.by_x - 1, form.by_scale)
        dx, _ = passes.layer_backward(backend, x, edges, form.dy, True, NO_PARAMETERS, lower)
        assert dx is not None
        return dx, x.new_empty(0)
    wanted = NO_PARAMETERS._replace(weight=True, base=True)
    _, grads = passes.layer_backward(backend, x, edges, form.dy, False, wanted, form.derivative())
    assert grads.weight is not None
    return grads.weight, x.new_empty(0) if grads.base is None else grads.base


@torch.library.custom_op("kanops::partial", mutates_args=())
def _operator(
    by: int,
    backend: str,
    kind: int,
    variant: int,
    by_x: int,
    by_scale: int,
    x: Tensor,
    v: Tensor | None,
    dy: Tensor | None,
    weight: Tensor,
    base: Tensor | None,
    shift: Tensor | None,
    scale: Tensor | None,
    table: Tensor | None,
) -> tuple[Tensor, Tensor]:
    operands = (x, v, dy, weight, base, shift, scale, table)
    return _compute(by, Form(backend, kind, variant, by_x, by_scale, *operands))


@_operator.register_fake
def _shapes(by: int, *fields: Any) -> tuple[Tensor, Tensor]:
    form = Form(*fields)
    x = form.x
    if by == BY_WEIGHTS:
        second = 0 if form.base is None else form.base.shape
        return x.new_empty(form.weight.shape), x.new_empty(second)
    width = x.shape[-1] if by == BY_V else form.edges().shape()[-2]
    return x.new_empty((*x.shape[:-1], width)), x.new_empty(0)


def _flops(_by: int, *fields: Any, out_val: object) -> int:
    form = Form(*fields)
    return flops.count_pass(form.x, {0: form.edges()}, None)


def _needs_operator(form: Form) -> bool:
    tensors = form.tensors().values()
    return needs_dispatcher(*tensors) or any(map(is_legacy_batched, tensors))


def _run_operator(by: int, form: Form) -> tuple[Tensor, Tensor]:
    teach_flop_counters({torch.ops.kanops.partial: _flops})
    return _operator(by, *form)


def partial(by: int, form: Form) -> tuple[Tensor, Tensor]:
    """Returns the form's partial derivative by dy, by v or by the weights. It is differentiable."""
    if by == BY_WEIGHTS:  # The weights only give the shapes.
        form = form.with_weights(_detach(form.weight), _detach(form.base))
    elif by == BY_DY:
        form = form._replace(dy=None)
    else:
        form = form._replace(v=None)
    if is_transformed():
        return _TransformablePartial.apply(by, *form)
    if _needs_operator(form):
        return _run_operator(by, form)
    return _Partial.apply(by, *form) if torch.is_grad_enabled() else _compute(by, form)


def _detach(t: Tensor | None) -> Tensor | None:
    return t if t is None or is_legacy_batched(t) else t.detach()


def gradients(form: Form, wanted: Collection[str]) -> dict[str, Tensor]:
    """Returns the gradient of the form by each operand named."""
    assert form.dy is not None
    found = {}
    if "dy" in wanted:
        found["dy"] = partial(BY_DY, form)[0]
    if "v" in wanted:
        found["v"] = partial(BY_V, form)[0]
    if is_last_derivative(form.dy) and not _needs_operator(form):
        # One kernel gives all the rest from one expansion.
        asked = ByParameter(*(name in wanted for name in ByParameter._fields))
        backend = backends.load(form.backend)
        dx, grads = passes.layer_backward(
            backend, form.x, form.edges(), form.dy, "x" in wanted, asked, form.derivative()
        )
        by_name = {"x": dx} | grads._asdict()
        return found | {name: g for name, g in by_name.items() if g is not None}
    if "x" in wanted:
        found["x"] = multiply(partial(BY_V, form.differentiate(by_x=1))[0], form.v)
    if "weight" in wanted or "base" in wanted:
        found["weight"], found["base"] = partial(BY_WEIGHTS, form)
    if "shift" in wanted:
        found["shift"] = -form.weight * partial(BY_WEIGHTS, form.differentiate(by_x=1))[0]
    if "scale" in wanted:
        found["scale"] = form.weight * partial(BY_WEIGHTS, form.differentiate(by_scale=1))[0]
    return {name: found[name] for name in wanted}


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.by = inputs[0]
    form = Form(*inputs[1:])
    ctx.settings = form[:SETTING_COUNT]
    ctx.save_for_backward(*form[SETTING_COUNT:])
    ctx.set_materialize_grads(False)
    if not form.has_second_result(ctx.by):
        ctx.mark_non_differentiable(output[1])


def _backward(ctx: Any, first: Tensor | None, second: Tensor | None) -> tuple[Tensor | None, ...]:
    form = Form(*ctx.settings, *saved_tensors(ctx))
    wanted = [
        name
        for name, (node, _) in zip(form.tensors(), ctx.next_functions, strict=True)
        if node is not None and name != "table" and (name == "x" or gradient_is_used(node))
    ]
    if first is None and second is None:
        return (None,) * (1 + len(form))
    # The cotangent takes the place of the operand that this is the partial by.
    if ctx.by == BY_WEIGHTS:
        form = form.with_weights(first, second)
    elif ctx.by == BY_DY:
        form = form._replace(dy=first)
    else:
        form = form._replace(v=first)
    found = gradients(form, wanted)
    return None, *(found.get(name) for name in Form._fields)


_operator.register_autograd(_backward, setup_context=_save)


class _Partial(torch.autograd.Function):
    """Serves plain autograd. Transforms need `setup_context`, which outweighs a small layer."""

    @staticmethod
    def forward(ctx: Any, by: int, *fields: Any) -> tuple[Tensor, Tensor]:
        results = _compute(by, Form(*fields))
        _save(ctx, (by, *fields), results)
        return results

    backward = staticmethod(_backward)


class _TransformablePartial(torch.autograd.Function):
    @staticmethod
    def forward(by: int, *fields: Any) -> tuple[Tensor, Tensor]:
        form = Form(*fields)
        return _run_operator(by, form) if _needs_operator(form) else _compute(by, form)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(*inputs[1 + SETTING_COUNT :])

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, _by: None, *tangents: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        with forward_mode_on():
            unpack = forward_ad.unpack_dual
            primals = [t if t is None else unpack(t).primal for t in ctx.saved_tensors]
            moved = dict(zip(TENSOR_NAMES, tangents[SETTING_COUNT:], strict=True))
            return transforms.jvp_rule(partial, ctx.by, Form(*ctx.settings, *primals), moved)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], by: int, *fields: Any) -> tuple[Any, ...]:
        dims = dict(zip(TENSOR_NAMES, in_dims[1 + SETTING_COUNT :], strict=True))
        return transforms.vmap_rule(partial, by, Form(*fields), dims, info.batch_size)
