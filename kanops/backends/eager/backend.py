"""Expands with PyTorch's own operations. Memory stays bounded all the same."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from kanops.backends.eager import wavelet
from kanops.backends.eager.chunked import ChunkedBackend, by_group
from kanops.backends.eager.derivatives import Function, nth_derivative
from kanops.backends.eager.even_splines import EvenSplines, are_even
from kanops.backends.eager.live_splines import LiveSplines
from kanops.backends.interface import Call, Gradients, RationalCall
from kanops.edges import Edges, RowList
from kanops.precision import upcast
from kanops.reference import layer as reference
from kanops.reference.rational import rational
from kanops.reference.route import route
from kanops.torch_private import transforms_allowed


class PlainBackend(ChunkedBackend):
    """Features are the bases in the weights' own order, then each input's SiLU, then ones.

    An expert sees all rows, since its count is on the device.
    With `live_splines=False` it evaluates every spline by the reference's formula.
    """

    name = "plain"
    workspace_bytes = 16 << 20  # An expansion holds several temporaries of about this size.

    def __init__(self, live_splines: bool = True) -> None:
        self.live_splines = live_splines

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        found = route(logits, chosen.shape[1])
        for target, source in zip((chosen, pairs, bounds), found, strict=True):
            target.copy_(source)

    def forward_rational(self, call: RationalCall, y: Tensor) -> None:
        y.copy_(rational(call.x, call.coefficients, call.is_signed))

    @transforms_allowed()
    def backward_rational(self, call: RationalCall, dy: Tensor, dx: Tensor, grad: Tensor) -> None:
        function = partial(rational, is_signed=call.is_signed)
        by_x, by_coefficients = torch.func.vjp(function, call.x, call.coefficients)[1](dy)
        dx.copy_(by_x)
        grad.copy_(by_coefficients)

    def forward(self, call: Call, y: Tensor) -> None:
        if call.rows is None:
            self.forward_all_rows(call, y)
            return
        is_own_pair, is_served, gate = _expert_masks(call.rows)
        own_y = torch.empty_like(y, dtype=call.dtype)
        masked = call._replace(x=torch.where(is_served, call.x, 0))
        self.forward_all_rows(masked, own_y)
        if (kept := call.rows.kept) is not None:
            kept.copy_(torch.where(is_own_pair.unsqueeze(-1), own_y.unsqueeze(1), kept))
        y.addcmul_(gate, torch.where(is_served, own_y, 0))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        if call.rows is None:
            self.backward_all_rows(call, dy, dx, grads)
            return
        _, is_served, gate = _expert_masks(call.rows)
        masked = call._replace(x=torch.where(is_served, call.x, 0))
        own_dy = torch.where(is_served, gate * dy, 0).to(dy.dtype)
        if dx is None:
            self.backward_all_rows(masked, own_dy, None, grads)
            return
        own_dx = torch.empty_like(dx)
        self.backward_all_rows(masked, own_dy, own_dx, grads)
        dx.add_(torch.where(is_served, own_dx, 0))

    @transforms_allowed()
    def forward_all_rows(self, call: Call, y: Tensor) -> None:
        if call.edges.basis.has_features:
            super().forward_all_rows(call, y)
        else:
            wavelet.forward(call, by_group(y, call))

    @transforms_allowed()
    def backward_all_rows(
        self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients
    ) -> None:
        if call.edges.basis.has_features:
            super().backward_all_rows(call, dy, dx, grads)
        else:
            own_dx = None if dx is None else by_group(dx, call)
            wavelet.backward(call, by_group(dy, call), own_dx, grads)

    def pack_weights(self, call: Call) -> Tensor:
        edges = call.edges
        shape = (call.sizes.groups, call.sizes.outputs, call.feature_count())
        packed = call.x.new_empty(shape, dtype=call.product_dtype())
        weight, base, tail = _split_features(call, packed, dim=2)
        _scale_into(weight.view(edges.weight.shape), edges.weight, edges.scale)
        if edges.base is not None:
            base.copy_(edges.base)
        tail.zero_()
        if edges.bias is not None:
            tail[..., 0] = edges.bias
        return packed

    def unpack_gradients(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        edges = call.edges
        by_scaled_weight, base, tail = _split_features(call, upcast(sums), dim=2)
        by_scaled_weight = by_scaled_weight.view(edges.weight.shape)
        if grads.weight is not None:
            _scale_into(grads.weight, by_scaled_weight, edges.scale)
        if grads.scale is not None:
            grads.scale.copy_(by_scaled_weight.mul_(edges.weight).sum(-1))
        if grads.base is not None:
            grads.base.copy_(base.view_as(grads.base))
        if grads.bias is not None:
            grads.bias.copy_(tail[..., 0].view_as(grads.bias))

    def allocate_workspace(self, call: Call) -> Tensor:
        shape = (call.sizes.groups, call.feature_count(), call.sizes.rows)
        return call.x.new_empty(shape, dtype=call.product_dtype()).mT

    def contract_and_expand(
        self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool
    ) -> None:
        x = _rows_last(call.x)
        bases, silu, tail = _split_features(call, workspace.mT, dim=1)
        has_base = call.edges.base is not None
        contract = dx is not None
        if self.live_splines and call.edges.basis.has_knots:
            slope = _visit_live_splines(call, x, bases, contract, expand)
        else:
            slope = _visit_function(partial(_all_bases, call), call, x, bases, contract, expand)
        if has_base:
            slope = slope + _visit_function(functional.silu, call, x, silu, contract, expand)

        if call.derivative is not None and call.derivative.multiplier is not None:
            multiplier = _rows_last(call.derivative.multiplier)
            if contract:
                slope = slope * multiplier
            if expand:
                bases.mul_(multiplier.unsqueeze(2))
            if expand and has_base:
                silu.mul_(multiplier)
        if dx is not None:
            dx.copy_(slope.permute(2, 0, 1))
        if expand:
            tail.fill_(1)


def _expert_masks(rows: RowList) -> tuple[Tensor, Tensor, Tensor]:
    """Returns which pairs are an expert's, which rows it serves, and each row's gate for it."""
    is_own_pair = rows.routing.chosen == rows.expert
    is_served = is_own_pair.any(-1, keepdim=True)
    gate = torch.where(is_own_pair, rows.routing.gates, 0).sum(-1, keepdim=True)
    return is_own_pair, is_served, gate


def _rows_last(t: Tensor) -> Tensor:
    """(rows, groups, inputs) -> (groups, inputs, rows)"""
    return upcast(t).permute(1, 2, 0).contiguous()


def _scale_into(out: Tensor, weight: Tensor, scale: Tensor | None) -> None:
    if scale is None:
        out.copy_(weight)
    else:
        torch.mul(weight, scale.unsqueeze(-1), out=out)


def _split_features(call: Call, matrix: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns views of the (inputs, bases) features, of the SiLUs if any, and of the rest."""
    inputs, bases = call.sizes.inputs, call.sizes.bases
    silu_count = 0 if call.edges.base is None else inputs
    tail_count = matrix.shape[dim] - inputs * bases - silu_count
    expanded, silu, tail = matrix.split([inputs * bases, silu_count, tail_count], dim)
    return expanded.unflatten(dim, (inputs, bases)), silu, tail


def _all_bases(call: Call, x: Tensor) -> Tensor:
    """(groups, inputs, rows) -> (groups, inputs, bases, rows), by the reference's formulas."""
    edges = call.edges
    assert edges.table is not None
    x = x.permute(2, 0, 1)
    if edges.basis.has_table_per_input or not call.table_stride():
        return reference.expand(x, edges).permute(1, 2, 3, 0)
    by_group = [
        reference.expand(x[:, group], edges._replace(table=table))
        for group, table in enumerate(edges.table)
    ]
    return torch.stack(by_group).permute(0, 2, 3, 1)


def _visit_function(
    function: Function, call: Call, x: Tensor, features: Tensor, contract: bool, expand: bool
) -> Tensor:
    """Returns the gradient in `features` contracted to x's, and leaves function(x) there."""
    derivative = partial(nth_derivative, function, call.derivative_order())
    if contract:
        values, pull_back = torch.func.vjp(derivative, x)[:2]
        (slope,) = pull_back(features.to(x.dtype))
    else:
        values = derivative(x)
        slope = x.new_zeros(())
    if expand:
        features.copy_(values)
    return slope


def _visit_live_splines(
    call: Call, x: Tensor, features: Tensor, contract: bool, expand: bool
) -> Tensor:
    """Does what `_visit_function` does, and touches only the splines that are non-zero."""
    assert call.edges.table is not None
    order = call.edges.variant
    derivative = call.derivative_order()
    highest_derivative = derivative + 1 if contract else derivative
    knots = call.edges.table.to(x.dtype).view(*x.shape[:2], -1)
    splines: EvenSplines | LiveSplines
    if x.is_cpu and highest_derivative < order and are_even(knots):
        splines = EvenSplines(x, knots, order)
    else:
        splines = LiveSplines(x, knots, order)

    # Near the ends of the grid, some of a span's splines do not exist.
    numbers = splines.first.unsqueeze(2) + torch.arange(order + 1, device=x.device).unsqueeze(1)
    nearest = numbers.clamp(0, call.sizes.bases - 1)
    places = nearest.long()
    exists = numbers.eq_(nearest)
    slope = x.new_zeros(())
    if contract:
        slopes = splines.stacked(derivative + 1).mul_(exists)
        slope = slopes.mul_(features.gather(2, places)).sum(2)
    if expand:
        values = splines.stacked(derivative).mul_(exists)
        features.zero_().scatter_add_(2, places, values.to(features.dtype))
    return slope


create = PlainBackend
