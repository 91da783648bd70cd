"""One record for each basis. Other code asks the record, and never which basis it has."""

import math

import torch
from torch import Tensor

WAVELETS = ("mexican_hat", "morlet", "dog", "meyer", "shannon")
PROFILES = ("gaussian", "sech2", "quartic", "sine")
MAX_SPLINE_ORDER = 5  # kMaxOrder in csrc/common/layer.h


class Basis:
    """A family of functions, of which each edge of a layer learns a weighted sum.

    A layer picks a member of the family with an integer `variant`, and gives its constants in a
    `table`. Each record's docstring says what those are, with I inputs and B terms to an edge.
    """

    name: str
    kind: int  # Its number in the kernels (csrc/common/layer.h) and in exported programs.

    # Each input expands to B features that all its edges share, so the layer is a matrix product.
    has_features = True
    # Each input, of each group, has a part of the table to itself.
    has_table_per_input = False
    # That part holds knots, and only a few terms are non-zero at any point.
    has_knots = False
    # A table with more dimensions than this has a leading one for the groups.
    table_dims = 2

    # Estimated GPU instructions to expand one input: once, and then for each term.
    setup_cost = 30
    term_cost = 15

    def is_valid(self, variant: int, terms: int) -> bool:
        return True

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...] | None:
        """The shape of the table, or of one input's own part of it. None if it has none."""
        raise NotImplementedError

    def outgrows_float16(self, variant: int, derivative: int) -> bool:
        """Whether the features can exceed its range, so that their products need float32."""
        return False

    def live_terms(self, variant: int, terms: int) -> int:
        """How many of an edge's terms can be non-zero at one point."""
        return terms

    def cpu_edge_cost(self, variant: int, terms: int) -> float:
        """An edge's time on a CPU with many rows, in multiply-adds of a matrix product."""
        return terms

    def example_table(self, random: Tensor) -> Tensor:
        """Turns numbers from 0.5 to 1.5, in a table's shape, into a table for a self-check."""
        return random

    def to_ridges(self, variant: int, table: Tensor) -> tuple[int, Tensor] | None:
        """Returns the same terms as a profile and a (..., B, 3) table, if they are ridges."""
        return None

    def __repr__(self) -> str:
        return self.name


class SplineBasis(Basis):
    """B-splines. The variant is the order, and the table is (I, B + order + 1) knots."""

    name = "spline"
    kind = 0
    has_table_per_input = True
    has_knots = True
    setup_cost = 150  # The search for the span, and de Boor's triangle.
    term_cost = 10

    def is_valid(self, variant: int, terms: int) -> bool:
        return 1 <= variant <= MAX_SPLINE_ORDER and terms > variant

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...]:
        return (terms + variant + 1,)

    def live_terms(self, variant: int, terms: int) -> int:
        return variant + 1

    def cpu_edge_cost(self, variant: int, terms: int) -> float:
        return variant + 2.5  # Finding the live terms' weights costs one and a half more.

    def example_table(self, random: Tensor) -> Tensor:
        """Uneven knots from about -2.5 to 2.5."""
        return 5 * random.cumsum(-1) / random.shape[-1] - 2.5


class PolynomialBasis(Basis):
    """Polynomials of x or of tanh(x), as the variant says. The table is a (B, 3) recurrence."""

    name = "polynomial"
    kind = 1

    OF_X = 0
    OF_TANH = 1
    SMALL_OF_TANH = 2  # The same, where the layer knows that no term grows large.

    def is_valid(self, variant: int, terms: int) -> bool:
        return variant in (self.OF_X, self.OF_TANH, self.SMALL_OF_TANH)

    def outgrows_float16(self, variant: int, derivative: int) -> bool:
        return variant != self.SMALL_OF_TANH or derivative > 0

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...]:
        return (terms, 3)

    def cpu_edge_cost(self, variant: int, terms: int) -> float:
        return terms - 1  # The constant term joins the bias.

    def example_table(self, random: Tensor) -> Tensor:
        """Chebyshev's recurrence, halved so that high degrees stay small outside [-1, 1]."""
        terms = random.shape[-2]
        rows = [(0.0, 0.5, 0.0), (0.5, 0.0, 0.0)] + [(1.0, 0.0, 0.5)] * terms
        return torch.tensor(rows[:terms]).expand_as(random)


class FourierBasis(Basis):
    """A cosine and a sine for each frequency. The table is (B / 2,) frequencies."""

    name = "fourier"
    kind = 2
    table_dims = 1

    def is_valid(self, variant: int, terms: int) -> bool:
        return terms % 2 == 0

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...]:
        return (terms // 2,)

    def to_ridges(self, variant: int, table: Tensor) -> tuple[int, Tensor]:
        ones = torch.ones_like(table)
        pairs = torch.stack([table, math.pi / 2 * ones, ones, table, 0 * ones, ones], -1)
        return PROFILES.index("sine"), pairs.reshape(*table.shape[:-1], -1, 3)


class RBFBasis(Basis):
    """Gaussians. The table is (B, 2): each one's centre and inverse width."""

    name = "rbf"
    kind = 3

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...]:
        return (terms, 2)

    def to_ridges(self, variant: int, table: Tensor) -> tuple[int, Tensor]:
        centres, slopes = table.unbind(-1)
        fields = [slopes, -centres * slopes, torch.ones_like(slopes)]
        return PROFILES.index("gaussian"), torch.stack(fields, -1)


class RidgeBasis(Basis):
    """Terms height * profile(slope * x + offset), with a variant that indexes PROFILES.

    The table is (I, B, 3): slope, offset and height. No other has a gradient on the kernels.
    """

    name = "ridge"
    kind = 5
    has_table_per_input = True
    table_dims = 3

    def is_valid(self, variant: int, terms: int) -> bool:
        return 0 <= variant < len(PROFILES)

    def table_shape(self, variant: int, terms: int) -> tuple[int, ...]:
        return (terms, 3)

    def to_ridges(self, variant: int, table: Tensor) -> tuple[int, Tensor]:
        return variant, table


class WaveletBasis(Basis):
    """One wavelet on each edge, with its own shift and scale. The variant indexes WAVELETS."""

    name = "wavelet"
    kind = 4
    has_features = False

    def is_valid(self, variant: int, terms: int) -> bool:
        return 0 <= variant < len(WAVELETS)

    def table_shape(self, variant: int, terms: int) -> None:
        return None

    def cpu_edge_cost(self, variant: int, terms: int) -> float:
        return 14  # Each edge has an exponential of its own.


SPLINE = SplineBasis()
POLYNOMIAL = PolynomialBasis()
FOURIER = FourierBasis()
RBF = RBFBasis()
WAVELET = WaveletBasis()
RIDGE = RidgeBasis()

# Indexed by kind.
BASES = (SPLINE, POLYNOMIAL, FOURIER, RBF, WAVELET, RIDGE)
