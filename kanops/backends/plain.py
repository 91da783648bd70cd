"""PyTorch's own operations, for devices without kernels. Memory stays bounded all the same."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from kanops.backends.chunked import ChunkedBackend, chunks
from kanops.backends.even_splines import EvenlyLocated, are_even
from kanops.backends.interface import Call, Gradients
from kanops.backends.live_splines import Located
from kanops.edges import Derivative, Edges, Kind
from kanops.reference import layer as reference
from kanops.reference.route import route
from kanops.reference.wavelet import MOTHERS
from kanops.torch_private import transforms_allowed

Function = Callable[[Tensor], Tensor]
_WAVELET_VALUES = 1 << 21  # held at a time, in each of a dozen temporaries


def _derived(function: Function, order: int, at: Tensor) -> Tensor:
    """As every element of `at` moves alike. By reverse mode twice: forward mode does not nest."""
    if not order:
        return function(at)
    value, pull = torch.func.vjp(partial(_derived, function, order - 1), at)[:2]
    return torch.func.vjp(lambda c: pull(c)[0], torch.zeros_like(value))[1](torch.ones_like(at))[0]


def _wide(t: Tensor) -> Tensor:
    return t.to(torch.promote_types(t.dtype, torch.float32))


def _inputs_first(t: Tensor) -> Tensor:
    """(rows, groups, inputs) -> (groups, inputs, rows)"""
    return _wide(t).permute(1, 2, 0).contiguous()


def _scale(weight: Tensor, scale: Tensor | None, out: Tensor) -> None:
    out.copy_(weight) if scale is None else torch.mul(weight, scale.unsqueeze(-1), out=out)


def _bases(call: Call, x: Tensor) -> Tensor:
    """(groups, inputs, rows) -> (groups, inputs, bases, rows), by the reference's formulas."""
    table = call.edges.table
    assert table is not None
    x = x.permute(2, 0, 1)
    if call.edges.kind == Kind.SPLINE or not call.table_stride():
        return reference.basis(x, call.edges).permute(1, 2, 3, 0)
    each = [reference.basis(x[:, g], call.edges._replace(table=t)) for g, t in enumerate(table)]
    return torch.stack(each).permute(0, 2, 3, 1)


def _wavelet_parameters(call: Call) -> list[Tensor]:
    return [_wide(t) for t in call.edges[2:5] if t is not None]


def _wavelets(call: Call, x: Tensor, weight: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    by_x, by_scale, multiplier = call.derivative or Derivative()
    psi = MOTHERS[call.edges.variant]

    def of_x(x: Tensor) -> Tensor:
        return _derived(lambda scale: psi((x.unsqueeze(-2) - shift) / scale), by_scale, scale)

    values = weight * _derived(of_x, by_x, x)
    return (values if multiplier is None else values * multiplier.unsqueeze(-2)).sum(-1)


class PlainBackend(ChunkedBackend):
    """Features are the bases in the weights' own order, and then each input's SiLU."""

    name = "plain"
    workspace_bytes = 16 << 20

    def __init__(self, live_splines: bool = True) -> None:
        self.live_splines = live_splines

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        for to, found in zip((chosen, pairs, bounds), route(logits, chosen.shape[1]), strict=True):
            to.copy_(found)

    def _parts(self, call: Call, matrix: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
        """Its features: (inputs, bases), the SiLUs if any, and the rest."""
        _, _, inputs, _, bases = call.sizes
        sizes = [inputs * bases, 0 if call.edges.base is None else inputs]
        expanded, silu, tail = matrix.split([*sizes, matrix.shape[dim] - sum(sizes)], dim)
        return expanded.unflatten(dim, (inputs, bases)), silu, tail

    def pack(self, call: Call) -> Tensor:
        edges, (_, groups, _, outputs, _) = call.edges, call.sizes
        packed = call.x.new_empty((groups, outputs, call.features()), dtype=call.products())
        weight, base, tail = self._parts(call, packed, 2)
        _scale(edges.weight, edges.scale, weight.view(edges.weight.shape))
        if edges.base is not None:
            base.copy_(edges.base)
        tail.zero_()
        if edges.bias is not None:
            tail[..., 0] = edges.bias
        return packed

    def split(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        edges = call.edges
        product, base, tail = self._parts(call, _wide(sums), 2)
        product = product.view(edges.weight.shape)
        if grads.weight is not None:
            _scale(product, edges.scale, grads.weight)
        if grads.scale is not None:
            grads.scale.copy_(product.mul_(edges.weight).sum(-1))
        if grads.base is not None:
            grads.base.copy_(base.view_as(grads.base))
        if grads.bias is not None:
            grads.bias.copy_(tail[..., 0].view_as(grads.bias))

    def workspace(self, call: Call) -> Tensor:
        shape = (call.sizes.groups, call.features(), call.sizes.rows)
        return call.x.new_empty(shape, dtype=call.products()).mT

    def exchange(self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
        multiplier, jobs = call.derivative and call.derivative.multiplier, (dx is not None, expand)
        x = _inputs_first(call.x)
        bases, silu, tail = self._parts(call, workspace.mT, 1)
        sparse = self.live_splines and call.edges.kind == Kind.SPLINE
        exchange = _exchange_splines if sparse else partial(_exchange, partial(_bases, call))
        slope = exchange(call, x, bases, *jobs)
        if call.edges.base is not None:
            slope = slope + _exchange(functional.silu, call, x, silu, *jobs)
        factor = None if multiplier is None else _inputs_first(multiplier)
        if dx is not None:
            dx.copy_((slope if factor is None else slope * factor).permute(2, 0, 1))
        if expand:
            tail.fill_(1)
            if factor is not None:
                bases.mul_(factor.unsqueeze(2))
                if call.edges.base is not None:
                    silu.mul_(factor)

    @transforms_allowed()
    def forward_all(self, call: Call, y: Tensor) -> None:
        if call.edges.kind != Kind.WAVELET:
            return super().forward_all(call, y)
        edges = call.edges.converted(_wide)
        for part, chunk in chunks(call, _WAVELET_VALUES // edges.weight.numel()):
            total = _wavelets(chunk, _wide(chunk.x), *_wavelet_parameters(call))
            y[part] = total if edges.bias is None else total + edges.bias
        return None

    @transforms_allowed()
    def backward_all(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        if call.edges.kind != Kind.WAVELET:
            return super().backward_all(call, dy, dx, grads)
        parameters = _wavelet_parameters(call)
        sums = [torch.zeros_like(p) for p in parameters]
        for part, chunk in chunks(call, _WAVELET_VALUES // call.edges.weight.numel()):
            pull = torch.func.vjp(partial(_wavelets, chunk), _wide(chunk.x), *parameters)[1]
            by_x, *by_parameter = pull(_wide(dy[part]))
            sums = [total + more for total, more in zip(sums, by_parameter, strict=True)]
            if dx is not None:
                dx[part] = by_x
        for grad, total in zip(grads, (*sums, None, _wide(dy).sum(0)), strict=True):
            if grad is not None and total is not None:
                grad.copy_(total.view_as(grad))
        return None


def _exchange(
    function: Function, call: Call, x: Tensor, features: Tensor, contract: bool, expand: bool
) -> Tensor:
    """Returns the gradient in `features` contracted to x's, and leaves function(x) there."""
    derived = partial(_derived, function, call.derivative.by_x if call.derivative else 0)
    if contract:
        values, pull = torch.func.vjp(derived, x)[:2]
        (slope,) = pull(features.to(x.dtype))
    else:
        values, slope = derived(x), x.new_zeros(())
    if expand:
        features.copy_(values)
    return slope


def _exchange_splines(
    call: Call, x: Tensor, features: Tensor, contract: bool, expand: bool
) -> Tensor:
    assert call.edges.table is not None
    derivative, order = call.derivative.by_x if call.derivative else 0, call.edges.variant
    knots, slope = call.edges.table.to(x.dtype).view(*x.shape[:2], -1), x.new_zeros(())
    even = x.is_cpu and derivative + contract < order and are_even(knots)
    found = (EvenlyLocated if even else Located)(x, knots, order)
    numbers = found.first.unsqueeze(2) + torch.arange(order + 1, device=x.device).unsqueeze(1)
    nearest = numbers.clamp(0, call.sizes.bases - 1)
    places, exists = nearest.long(), numbers.eq_(nearest)
    if contract:
        slopes = found.stacked(derivative + 1).mul_(exists)
        slope = slopes.mul_(features.gather(2, places)).sum(2)
    if expand:
        values = found.stacked(derivative).mul_(exists)
        features.zero_().scatter_add_(2, places, values.to(features.dtype))
    return slope


create = PlainBackend
