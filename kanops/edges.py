"""How a layer describes its edge functions to the operations and the back ends."""

from typing import Final, NamedTuple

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

    In a grouped layer the parameters and the knots have one more leading dimension.
    """

    kind: int
    variant: int
    weight: Tensor
    scale: Tensor | None = None
    shift: Tensor | None = None
    base: Tensor | None = None
    bias: Tensor | None = None
    table: Tensor | None = None


TENSOR_FIELDS = ("weight", "scale", "shift", "base", "bias", "table")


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
