"""How a layer describes its edge functions to the operations and the back ends."""

from collections.abc import Callable, Mapping
from typing import Final, Generic, NamedTuple, TypeVar

from torch import Tensor


class Kind:
    """The families of bases. Mirrors csrc/common/layer.h."""

    SPLINE: Final = 0
    POLYNOMIAL: Final = 1
    FOURIER: Final = 2
    RBF: Final = 3
    WAVELET: Final = 4


KIND_NAMES = ("spline", "polynomial", "fourier", "rbf", "wavelet")
WAVELETS = ("mexican_hat", "morlet", "dog", "meyer", "shannon")
MAX_SPLINE_ORDER = 5
MAX_DERIVATIVE = 24  # kMaxDerivative in csrc/common/layer.h


class Edges(NamedTuple):
    """The functions on all edges of one layer, with O outputs, I inputs and B bases.

        y[o] = bias[o] + sum_i base[o, i] SiLU(x[i]) + scale[o, i] sum_m weight[o, i, m] B_m(x[i])
        y[o] = bias[o] + sum_i weight[o, i] psi((x[i] - shift[o, i]) / scale[o, i])    (wavelets)

    | kind       | variant              | table                                     |
    |------------|----------------------|-------------------------------------------|
    | spline     | the order            | (I, B + order + 1) knots                  |
    | polynomial | 1 to apply tanh      | (B, 3) coefficients of the recurrence     |
    | fourier    | 0                    | (B / 2,) frequencies                      |
    | rbf        | 0                    | (B, 2) centres and inverse widths         |
    | wavelet    | an index in WAVELETS | none                                      |

    In a grouped layer the parameters and the knots have one more leading dimension. Other
    tables may have it too.
    """

    kind: int
    variant: int
    weight: Tensor
    scale: Tensor | None = None
    shift: Tensor | None = None
    base: Tensor | None = None
    bias: Tensor | None = None
    table: Tensor | None = None

    def own_table(self) -> Tensor | None:
        """A copy of any knots, to save beside a copy of the weights: `update_grid` moves both."""
        return (
            self.table.clone()
            if self.kind == Kind.SPLINE and self.table is not None
            else self.table
        )

    def tensors(self) -> list[Tensor | None]:
        """As self[2:], which torch 2.7's compiler cannot trace."""
        return [self.weight, self.scale, self.shift, self.base, self.bias, self.table]

    def replaced(self, **changed: Tensor | None) -> "Edges":
        """As `_replace`, which torch 2.7's compiler cannot trace."""
        kept = dict(zip(TENSOR_FIELDS, self.tensors(), strict=True))
        return Edges(self.kind, self.variant, **{**kept, **changed})  # type: ignore[arg-type]

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Edges":
        tensors = [t if t is None else convert(t) for t in self.tensors()]
        return Edges(self.kind, self.variant, *tensors)  # type: ignore[arg-type]


TENSOR_FIELDS = Edges._fields[2:]

# A mixture's edges by the number of the expert.
Experts = Mapping[int, Edges]

T = TypeVar("T")


class ByParameter(NamedTuple, Generic[T]):
    """A gradient, or whether it is wanted, for each parameter of `Edges`. Tables are constants."""

    weight: T
    scale: T
    shift: T
    base: T
    bias: T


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
