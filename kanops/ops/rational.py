"""The differentiable group-rational activation, alone or with the linear map that follows it.

Tracers, transforms and higher derivatives get the formula, which a compiler fuses by itself.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kanops import backends
from kanops.backends import rational as passes
from kanops.backends.checks import check_input, check_rational, result_dtype
from kanops.backends.interface import RationalBackend
from kanops.backends.products import choose_products
from kanops.ops import modes
from kanops.ops.describe import linear_edges
from kanops.precision import accumulation_dtype
from kanops.reference import rational as reference
from kanops.reference.passes import Leaves, pull_back


def rational(x: Tensor, numerator: Tensor, denominator: Tensor, is_signed: bool = False) -> Tensor:
    """With `is_signed` the denominator has x for |x|, as in KAT's plain PyTorch version."""
    coefficients = _join_coefficients(x, numerator, denominator)
    backend = backends.choose_rational(x) if modes.is_eager(x, coefficients) else None
    if backend is None:
        return reference.rational(x, coefficients, is_signed)
    return RationalFunction.apply((backend, is_signed), x, coefficients)


def rational_linear(
    x: Tensor, numerator: Tensor, denominator: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """Returns `linear(rational(x, ...), weight, bias)`, and keeps no activations for backward."""
    check_input(x, weight, (weight.shape[-1],))
    result_dtype(x, weight)
    coefficients = _join_coefficients(x, numerator, denominator)
    backend = backends.choose_rational(x) if modes.is_eager(x, coefficients, weight) else None
    if backend is None:
        return functional.linear(reference.rational(x, coefficients), weight, bias)
    # A view that an autograd function returns cannot be changed in place, so it returns rows.
    rows = x.reshape(-1, x.shape[-1])
    y = RationalLinearFunction.apply(backend, rows, coefficients, weight, bias)
    return y.view(*x.shape[:-1], len(weight))


def _join_coefficients(x: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    """Checks a call, and returns (groups, 10) as the reference takes them."""
    check_rational(x, numerator, denominator)
    dtype = accumulation_dtype(x.dtype)
    numerators = numerator.to(dtype).expand(denominator.shape[0], -1)
    return torch.cat([numerators, denominator.to(dtype).abs()], 1)


def _name_leaves(ctx: Any, tensors: dict[str, Tensor | None]) -> Leaves:
    """Returns those of the arguments, after the first, whose gradients are wanted."""
    named = zip(tensors.items(), ctx.needs_input_grad[1:], strict=True)
    return {name: t for (name, t), wanted in named if wanted and t is not None}


class RationalFunction(torch.autograd.Function):
    """Saves x, and nothing else of size."""

    @staticmethod
    def forward(
        ctx: Any, settings: tuple[RationalBackend, bool], x: Tensor, coefficients: Tensor
    ) -> Tensor:
        ctx.settings = settings
        ctx.save_for_backward(x, coefficients)
        backend, is_signed = settings
        return passes.forward(backend, x, coefficients, is_signed)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        backend, is_signed = ctx.settings
        x, coefficients = ctx.saved_tensors
        if modes.is_last_derivative(dy):
            return None, *passes.backward(backend, x, coefficients, is_signed, dy)
        tensors = {"x": x, "coefficients": coefficients}

        def formula(leaves: Leaves) -> Tensor:
            return reference.rational(**(tensors | leaves), is_signed=is_signed)

        return None, *map(pull_back(formula, _name_leaves(ctx, tensors), dy).get, tensors)


class RationalLinearFunction(torch.autograd.Function):
    """Takes x as rows, and saves it. Backward activates it again, into a buffer that it reuses."""

    @staticmethod
    def forward(
        ctx: Any,
        backend: RationalBackend,
        x: Tensor,
        coefficients: Tensor,
        weight: Tensor,
        bias: Tensor | None,
    ) -> Tensor:
        ctx.backend = backend
        ctx.products = choose_products(backend, x, weight)
        ctx.save_for_backward(x, coefficients, weight, bias)
        activated = passes.forward(backend, x, coefficients, False)
        return ctx.products.forward(activated, linear_edges(weight, bias))

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        if not modes.is_last_derivative(dy):
            return None, *_linear_backward_differentiably(ctx, dy)
        x, coefficients, weight, _ = ctx.saved_tensors
        _, dx_wanted, coefficients_wanted, weight_wanted, bias_wanted = ctx.needs_input_grad
        dx = by_coefficients = by_weight = None
        dy, edges = dy.contiguous(), linear_edges(weight, None)
        if weight_wanted:
            buffer = passes.forward(ctx.backend, x, coefficients, False).to(dy.dtype)
            by_weight = ctx.products.weight_gradient(buffer, edges, dy)
        else:
            buffer = dy.new_zeros(x.shape)
        if dx_wanted or coefficients_wanted:
            ctx.products.fill_input_gradient(buffer, edges, dy)
            dx, by_coefficients = passes.backward(
                ctx.backend, x, coefficients, False, buffer, may_overwrite=True
            )
        return None, dx, by_coefficients, by_weight, dy.sum(0) if bias_wanted else None


def _linear_backward_differentiably(ctx: Any, dy: Tensor) -> list[Tensor | None]:
    tensors = dict(zip(("x", "coefficients", "weight", "bias"), ctx.saved_tensors, strict=True))

    def formula(leaves: Leaves) -> Tensor:
        x, coefficients, weight, bias = (tensors | leaves).values()
        y = functional.linear(reference.rational(x, coefficients).to(dy.dtype), weight.to(dy.dtype))
        return y if bias is None else y + bias.to(dy.dtype)

    return list(map(pull_back(formula, _name_leaves(ctx, tensors), dy).get, tensors))
