"""Several small KANs that train side by side, and then become one `KAN` with the linear model.

Each member adds a curve for each input and output to what its hidden layers give. All edges have
the identity as their base function, so a line passes through a layer unchanged.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.network import KAN, Width
from kanops.nn.products import Products
from kanops.nn.spline import KANLinear

_GRID_EVENNESS = 0.5  # Knots at pure quantiles crowd where a column has ties.
_HIDDEN_RANGE = (-2.5, 2.5)
# The last hidden curves start small, and not flat, so that gradients flow.
_HIDDEN_CURVE_SIZE = 0.2


def build_network(widths: Sequence[Width], grid_size: int, **options: Any) -> KAN:
    return KAN(
        widths,
        grid_size,
        base_activation=nn.Identity,
        grid_eps=_GRID_EVENNESS,
        grid_range=_HIDDEN_RANGE,
        bias=True,
        **options,
    )


def _count_nodes(width: Width) -> tuple[int, int]:
    """Returns the sums and the products."""
    sums, products = width if isinstance(width, Sequence) else (width, 0)
    return sums, products


class Ensemble(nn.Module):
    """(rows, inputs) -> (rows, members, outputs). All members share the first layer's expansion."""

    def __init__(
        self, x: Tensor, hidden: Sequence[Width], outputs: int, members: int, grid_size: int
    ) -> None:
        super().__init__()
        self.hidden, self.outputs, self.members = list(hidden), outputs, members
        inputs = x.shape[1]
        self.rest = nn.ModuleList()
        self.entering = 0  # values from the first layer into each member's hidden layers
        if hidden:
            first, *rest = build_network(
                [inputs, *hidden, outputs], grid_size, groups=members
            ).layers
            assert isinstance(first, KANLinear)
            self.entering = first.out_features
            self.rest.extend(rest)
        width = members * (self.entering + outputs)
        (self.first,) = build_network([inputs, width], grid_size)._splines()
        self.first.update_grid(x)
        self._start()

    @torch.no_grad()
    def _start(self) -> None:
        """The members start near zero, and their hidden nodes as random mixes of the inputs."""
        for layer in (self.first, *self.rest):
            if isinstance(layer, KANLinear):
                assert layer.spline_scaler is not None
                layer.spline_scaler.requires_grad_(False)
                layer.base_weight.normal_(std=layer.in_features**-0.5)
                layer.spline_weight.zero_()
        self.first.base_weight.view(self.members, -1, self.first.in_features)[
            :, self.entering :
        ] = 0
        if self.rest:
            last: Any = self.rest[-1]
            last.base_weight.zero_()
            last.spline_weight.normal_(std=_HIDDEN_CURVE_SIZE)

    def forward(self, x: Tensor) -> Tensor:
        by_member = self.first(x).unflatten(-1, (self.members, -1))
        hidden, additive = by_member.split([self.entering, self.outputs], -1)
        for stage in self.rest:
            hidden = stage(hidden)
        return additive + hidden if self.rest else additive

    @torch.no_grad()
    def merge(self, share: float, weights: Tensor, biases: Tensor) -> KAN:
        """Returns a float64 network for the linear model plus `share` of the members' mean.

        Its first hidden nodes are the additive part of each output. The members' nodes follow.
        """
        members, outputs, first = self.members, self.outputs, self.first
        counts = [_count_nodes(width) for width in self.hidden]
        widths: list[Width] = [[outputs + members * s, members * p] for s, p in counts]
        network = build_network(
            [first.in_features, *widths, outputs], first.grid_size, dtype=torch.float64
        )
        merged = network._splines()
        for layer in merged:
            for name, parameter in layer.named_parameters():
                parameter.fill_(name == "spline_scaler")
        merged[0].grid.copy_(first.grid)
        own = [t.double().unflatten(0, (members, -1)) for t in _list_weights(first)]
        for target, source in zip(_list_weights(merged[0], scaled=False), own, strict=True):
            target[:outputs] = share * source[:, self.entering :].mean(0)
            if counts:
                target[self._place(*counts[0], factors=2)] = source[:, : self.entering]
        merged[0].base_weight[:outputs] += weights
        merged[0].get_parameter("bias")[:outputs] += biases

        rest = [stage for stage in self.rest if not isinstance(stage, Products)]
        for n, (layer, grouped) in enumerate(zip(merged[1:], rest, strict=True)):
            is_last = n + 1 == len(rest)
            sources = self._place(*counts[n], factors=1)
            if is_last:
                targets = torch.arange(outputs).expand(members, -1)
            else:
                targets = self._place(*counts[n + 1], factors=2)
            gain = share / members if is_last else 1.0
            curves, lines, offsets = (gain * t.double() for t in _list_weights(grouped))
            layer.spline_weight[targets[:, :, None], sources[:, None, :]] = curves
            layer.base_weight[targets[:, :, None], sources[:, None, :]] = lines
            layer.get_parameter("bias").index_add_(0, targets.flatten(), offsets.flatten())
            layer.base_weight[:outputs, :outputs] = torch.eye(outputs)
        return network

    def _place(self, sums: int, products: int, factors: int) -> Tensor:
        """Returns each member's places in a merged layer. A product takes `factors` of them."""
        of_sums = torch.arange(self.members * sums).view(self.members, sums)
        count = products * factors
        of_products = self.members * sums + torch.arange(self.members * count).view(
            self.members, count
        )
        return self.outputs + torch.cat([of_sums, of_products], 1)


def _list_weights(layer: Any, scaled: bool = True) -> list[Tensor]:
    curves = layer.scaled_spline_weight if scaled else layer.spline_weight
    return [curves, layer.base_weight, layer.bias]
