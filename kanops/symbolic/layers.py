"""A layer whose edges are formulas. Pickled models name these classes."""

import math

from torch import Tensor, nn

from kanops.backends.checks import check_input
from kanops.nn.base import EdgeLayer
from kanops.symbolic.library import Function


class Terms(nn.Module):
    """The edges of a layer that share one function: c f(a x[source] + b), added to a target."""

    source: Tensor
    target: Tensor

    def __init__(self, function: Function, source: Tensor, target: Tensor, abc: Tensor) -> None:
        super().__init__()
        self.function = function
        self.register_buffer("source", source)
        self.register_buffer("target", target)
        self.a, self.b, self.c = (nn.Parameter(column.clone()) for column in abc.T)

    def forward(self, x: Tensor) -> Tensor:
        return self.c * self.function.evaluate(self.a * x[:, self.source] + self.b)

    def extra_repr(self) -> str:
        return f"{self.function.name}, {len(self.source)} edges"


class SymbolicLayer(nn.Module):
    """A KAN layer whose edges are formulas. Their constants d are merged into the bias.

    `numeric` is a copy of the original layer, masked to the edges that no formula fitted.
    """

    def __init__(
        self, like: EdgeLayer, terms: list[Terms], bias: Tensor, numeric: EdgeLayer | None
    ) -> None:
        super().__init__()
        self.in_features = like.in_features
        self.out_features = like.out_features
        self.input_shape = like.input_shape
        self.terms = nn.ModuleList(terms)
        self.numeric = numeric
        self.bias = nn.Parameter(bias.clone())

    def term_groups(self) -> list[Terms]:
        return [terms for terms in self.terms if isinstance(terms, Terms)]

    def numeric_mask(self) -> Tensor | None:
        """Returns a tensor that is non-zero on the edges that stayed numeric, if any did."""
        return None if self.numeric is None else self.numeric.edge_mask

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.bias, self.input_shape)
        rows = x.reshape(-1, math.prod(self.input_shape))
        y = self.bias.flatten().expand(len(rows), -1)
        for terms in self.term_groups():
            y = y.index_add(1, terms.target, terms(rows))
        y = y.reshape(*x.shape[:-1], self.out_features)
        if self.numeric is None:
            return y
        if getattr(self.numeric, "norm", None) is not None:  # Its statistics stay as they were.
            return y + self.numeric._edge_values(x).sum(-1)
        return y + self.numeric(x)
