"""How a layer describes its edge functions to the operations and the back ends."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from kanops.bases import Basis

MAX_DERIVATIVE = 24  # kMaxDerivative in csrc/common/layer.h


class Edges(NamedTuple):
    """The functions on all edges of one layer, with O outputs, I inputs and B bases.

        y[o] = bias[o] + sum_i base[o, i] SiLU(x[i]) + scale[o, i] sum_m weight[o, i, m] B_m(x[i])
        y[o] = bias[o] + sum_i weight[o, i] psi((x[i] - shift[o, i]) / scale[o, i])    (wavelets)

    kanops/bases.py says what `variant` and `table` are for each basis. In a grouped layer the
    parameters have one more leading dimension, as has a table for each input. Other tables may.

    The methods stand in for slicing and `_replace`, which torch 2.7's compiler cannot trace.
    """

    basis: Basis
    variant: int
    weight: Tensor
    scale: Tensor | None = None
    shift: Tensor | None = None
    base: Tensor | None = None
    bias: Tensor | None = None
    table: Tensor | None = None

    def shape(self) -> tuple[int, ...]:
        """Returns ([groups,] outputs, inputs)."""
        shape = tuple(self.weight.shape)
        return shape[:-1] if self.basis.has_features else shape

    def parameters(self) -> tuple[Tensor | None, ...]:
        """Returns the tensors that have gradients, in the order of `ByParameter`."""
        return (self.weight, self.scale, self.shift, self.base, self.bias)

    def tensors(self) -> tuple[Tensor | None, ...]:
        return (self.weight, self.scale, self.shift, self.base, self.bias, self.table)

    def table_snapshot(self) -> Tensor | None:
        """Copies any knots, to save beside a copy of the weights: `update_grid` moves both."""
        if self.basis.has_knots and self.table is not None:
            return self.table.clone()
        return self.table

    def replace(self, **changed: Tensor | None) -> "Edges":
        kept = dict(zip(TENSOR_FIELDS, self.tensors(), strict=True))
        return Edges(self.basis, self.variant, **{**kept, **changed})  # type: ignore[arg-type]

    def map(self, convert: Callable[[Tensor], Tensor]) -> "Edges":
        """Returns these edges with `convert` applied to each tensor."""
        tensors = [t if t is None else convert(t) for t in self.tensors()]
        return Edges(self.basis, self.variant, *tensors)  # type: ignore[arg-type]


TENSOR_FIELDS = Edges._fields[2:]

# A mixture's edges by the number of the expert.
Experts = Mapping[int, Edges]

T = TypeVar("T")


class ByParameter(NamedTuple, Generic[T]):
    """A gradient, or whether it is wanted, for each parameter of `Edges`. The table is none."""

    weight: T
    scale: T
    shift: T
    base: T
    bias: T


NO_PARAMETERS = ByParameter(False, False, False, False, False)


class ByOperand(NamedTuple, Generic[T]):
    """The same for everything that a mixture takes. A lone layer is one expert with no gates."""

    x: T
    gates: T
    experts: list[ByParameter[T]]


class Derivative(NamedTuple):
    """Replaces the function f on each edge with multiplier[i] * (d/dx)^by_x (d/dscale)^by_scale f.

    Only a wavelet's scale may be differentiated here, and only with `by_x` is there a multiplier.
    """

    by_x: int = 0
    by_scale: int = 0
    multiplier: Tensor | None = None  # of x's shape


class Sizes(NamedTuple):
    rows: int
    groups: int
    inputs: int
    outputs: int
    bases: int


class Routing(NamedTuple):
    """Which experts serve which rows. A pair is row * top_k + rank."""

    gates: Tensor  # (rows, top_k) weight of each pair
    chosen: Tensor  # (rows, top_k) expert of each pair
    pairs: Tensor  # (rows * top_k,) the pairs, stably sorted by expert
    bounds: Tensor  # (experts + 1,) expert e serves pairs[bounds[e]:bounds[e + 1]]


class RowList(NamedTuple):
    """One expert's share of a routing. Its kernel adds gated results to y and dx."""

    routing: Routing
    expert: int
    kept: Tensor | None = None  # (rows, top_k, outputs): receives the ungated results
