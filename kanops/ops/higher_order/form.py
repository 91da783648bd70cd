"""One form whose partial derivatives are a layer, its gradients, and all their derivatives.

    F = sum over rows r, outputs o and inputs i of dy[r, o] v[r, i] f[o, i](x[r, i])

f is the edge's function, differentiated `by_x` times by x and, for a wavelet, `by_scale` times by
its scale. F is linear in dy, in the multiplier v and in the weights, which gives three partials:
by dy (the layer), by v, and by the weights. Differentiating by x, a shift or a scale only raises an
order. So every rule of differentiation is made of those three again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kanops.bases import BASES
from kanops.edges import Derivative, Edges

# These are plain integers, since a registered operator takes them.
BY_DY = 0
BY_V = 1
BY_WEIGHTS = 2


class Form(NamedTuple):
    backend: str
    kind: int
    variant: int
    by_x: int
    by_scale: int
    x: Tensor
    v: Tensor | None  # None is all ones
    dy: Tensor | None
    weight: Tensor  # with a scale that multiplies it already applied
    base: Tensor | None
    shift: Tensor | None  # wavelets only
    scale: Tensor | None  # wavelets only
    table: Tensor | None

    def edges(self) -> Edges:
        tensors = (self.weight, self.scale, self.shift, self.base, None, self.table)
        return Edges(BASES[self.kind], self.variant, *tensors)

    def derivative(self) -> Derivative:
        return Derivative(self.by_x, self.by_scale, self.v)

    def tensors(self) -> dict[str, Tensor]:
        return {name: t for name in TENSOR_NAMES if (t := getattr(self, name)) is not None}

    def differentiate(self, by_x: int = 0, by_scale: int = 0) -> "Form":
        return self._replace(by_x=self.by_x + by_x, by_scale=self.by_scale + by_scale)

    def with_operands(self, **operands: Any) -> "Form":
        return self._replace(**operands)

    def with_weights(self, weight: Tensor | None, base: Tensor | None) -> "Form":
        """None stands for zeros."""
        if weight is None:
            weight = torch.zeros_like(self.weight)
        if self.base is None:
            base = None
        elif base is None:
            base = torch.zeros_like(self.base)
        return self._replace(weight=weight, base=base)

    def has_second_result(self, by: int) -> bool:
        return by == BY_WEIGHTS and self.base is not None


# A form's fields are so many settings, and then its tensors.
SETTING_COUNT = Form._fields.index("x")
TENSOR_NAMES = Form._fields[SETTING_COUNT:]

# The partial by dy, v or the weights. The second result is that by the base, or else empty.
Partial = Callable[[int, Form], tuple[Tensor, Tensor]]


def multiply(t: Tensor, factor: Tensor | None) -> Tensor:
    """None stands for one."""
    return t if factor is None else t * factor
