"""What convkan's and torch-conv-kan's convolutions become. Pickled modules name these classes."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from kanops.backends.checks import result_dtype
from kanops.backends.convolution import Window
from kanops.bases import POLYNOMIAL, RBF, SPLINE, Basis
from kanops.conversion import readers
from kanops.conversion.adopted import Adopted, Spline, radial_table
from kanops.edges import Edges
from kanops.nn.convolution import CONVOLUTIONS, KANConv2d
from kanops.ops.convolution import convolve
from kanops.ops.windows import padding_amounts
from kanops.reference.layer import edge_values
from kanops.reference.polynomial import chebyshev_recurrence


def _inner_layer(conv: Any) -> Any:
    """Tracing has to call the layer, and the host's forward lays its input out another way."""
    layer = conv.kan_layer
    is_traced = getattr(conv, "_is_inspected", False)
    return layer._as_kanops() if is_traced else layer


class ConvKAN(Adopted, KANConv2d):
    VIEWS: ClassVar = {"layer": _inner_layer}
    CHILDREN: ClassVar = {"kan_layer": (readers.grouped_spline, Spline)}


def _convolve_bases(x: Tensor, conv: Any, basis: Basis, variant: int, table: Tensor) -> Tensor:
    """Returns what `conv` gives on the bases of x, which it pads with zeros where we pad x."""
    window = Window(*map(list, (conv.kernel_size, conv.stride, conv.dilation)))
    dims = len(window.size)
    table = table.to(conv.weight)
    bases = len(table) - variant - 1 if basis.has_knots else len(table)
    if x.dim() != dims + 2 or x.shape[1] * bases != conv.in_channels:
        channels = conv.in_channels // bases
        raise ValueError(
            f"a group's input must be (batch, {channels}{', size' * dims}), got {tuple(x.shape)}"
        )
    amounts = padding_amounts(conv.padding, window)
    weight = conv.weight.unflatten(1, (-1, bases)).movedim(2, -1).flatten(1, -2)
    table = table.expand(weight.shape[1], -1) if basis.has_knots else table
    edges = Edges(basis, variant, weight, table=table)
    y = convolve(functional.pad(x, amounts), edges, window, result_dtype(x, weight))
    if not any(amounts):
        return y
    at_zero = edge_values(weight.new_zeros(weight.shape[1]), edges).unflatten(1, (-1, *window.size))
    border = functional.pad(weight.new_zeros(1, 1, *x.shape[2:]), amounts, value=1)
    return y - CONVOLUTIONS[dims](border, at_zero.sum(1, True), None, conv.stride, 0, conv.dilation)


class _ByGroup(Adopted):
    def forward(self, x: Tensor) -> Tensor:
        parts = x.split(x.shape[1] // len(self.layer_norm), 1)
        return torch.cat([self._forward_group(part, n) for n, part in enumerate(parts)], 1)

    def _forward_group(self, x: Tensor, n: int) -> Tensor:
        raise NotImplementedError

    def _apply_dropout(self, x: Tensor) -> Tensor:
        return x if self.dropout is None else self.dropout(x)


class SplineConv(_ByGroup):
    def _forward_group(self, x: Tensor, n: int) -> Tensor:
        y = self.base_conv[n](self.base_activation(x))
        y = y + _convolve_bases(x, self.spline_conv[n], SPLINE, self.spline_order, self.grid)
        return self._apply_dropout(self.prelus[n](self.layer_norm[n](y)))


class ChebyConv(_ByGroup):
    def _forward_group(self, x: Tensor, n: int) -> Tensor:
        table = torch.tensor(chebyshev_recurrence(self.degree)[: self.degree + 1])
        y = _convolve_bases(x, self.poly_conv[n], POLYNOMIAL, POLYNOMIAL.SMALL_OF_TANH, table)
        return self._apply_dropout(self.layer_norm[n](y))


class RadialConv(_ByGroup):
    def _forward_group(self, x: Tensor, n: int) -> Tensor:
        y = self.base_conv[n](self.base_activation(x))
        normed = self.layer_norm[n](self._apply_dropout(x))
        return y + _convolve_bases(normed, self.spline_conv[n], RBF, 0, radial_table(self.rbf))
