"""Polynomial layers: one three-term recurrence, and a table of coefficients for each family."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from kanops.arguments import check_integer
from kanops.bases import POLYNOMIAL
from kanops.edges import Edges
from kanops.nn.base import Device, EdgeLayer, normal_quantiles
from kanops.nn.constants import constant
from kanops.precision import accumulation_dtype
from kanops.reference import polynomial as reference
from kanops.torch_private import get_tensors

# At the start, a term's size falls as a power of its degree: high degrees blow up when stacked.
_SQUASHED_DECAY = 3.0
_UNSQUASHED_DECAY = 5.0
_INITIAL_GAIN = 0.8  # The output starts a little smaller than the input.

# A larger term's weights would be so small that float16 loses their digits.
_LARGEST_SMALL_TERM = 64
_BOUND_POINTS = 16  # Terms are tried at so many points on each side of zero, the ends included.


class PolynomialLayer(EdgeLayer):
    """`weight[o, i, n]` multiplies the polynomial of degree n."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi"}
    SQUASH: ClassVar[bool] = True

    INITIALIZED = ("weight", "bias")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        degree: int = 4,
        *,
        bias: bool = True,
        groups: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, groups, device, dtype)
        self.degree = check_integer("degree", degree, least=0)
        self.weight = self._new_parameter(self.degree + 1, device=device, dtype=dtype)
        self._recurrence = self._list_recurrence()
        self._variant = self._choose_variant()
        self.reset_parameters()

    def _recurrence_rows(self) -> reference.Recurrence:
        raise NotImplementedError

    def _list_recurrence(self) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, self._recurrence_rows()[: self.degree + 1]))

    def _choose_variant(self) -> int:
        if not self.SQUASH:
            return POLYNOMIAL.OF_X
        for step in range(-_BOUND_POINTS, _BOUND_POINTS + 1):
            term, previous = 1.0, 0.0
            for a, b, c in self._recurrence:
                term, previous = (a * step / _BOUND_POINTS + b) * term - c * previous, term
                if abs(term) > _LARGEST_SMALL_TERM:
                    return POLYNOMIAL.OF_TANH
        return POLYNOMIAL.SMALL_OF_TANH

    @property
    def recurrence(self) -> Tensor:
        """The (degree + 1, 3) coefficients of the recurrence."""
        return self._table_for(self.weight).clone()

    def _table_for(self, weight: Tensor) -> Tensor:
        return constant(self._recurrence, accumulation_dtype(weight.dtype), weight.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_recurrence" not in state:  # Formats 1 and 2 kept it in a buffer.
            del self._buffers["recurrence"]
            self._recurrence = self._list_recurrence()
        self._variant = self._choose_variant()

    def reset_parameters(self) -> None:
        """Draws weights close to a linear map that keeps the variance."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        if name == "bias":
            tensor.zero_()
            return
        table = torch.tensor(self._recurrence, dtype=torch.float64, device="cpu")
        size = reference.polynomial_basis(normal_quantiles(), table, self.SQUASH).square().mean(0)
        degrees = torch.arange(self.degree + 1, device="cpu").double()
        decay = _SQUASHED_DECAY if self.SQUASH else _UNSQUASHED_DECAY
        share = torch.where(degrees > 0, degrees**-decay, 0)
        spread = _INITIAL_GAIN * share / (size.sqrt() * math.sqrt(self.in_features))
        tensor.normal_().mul_(spread.to(tensor))

    def _all_edges(self) -> Edges:
        weight, bias = get_tensors(self, ("weight", "bias"))
        return Edges(POLYNOMIAL, self._variant, weight, bias=bias, table=self._table_for(weight))

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.degree}


class TaylorKANLinear(PolynomialLayer):
    """y[o] = bias[o] + sum_i sum_n weight[o, i, n] x[i]^n. The input is not squashed.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        degree: The highest n.
        **options: `bias`, `groups`, `device` and `dtype`, as in `ChebyKANLinear`.

    Examples:
        >>> layer = kanops.TaylorKANLinear(4, 2, degree=3)
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    SQUASH = False

    def __init__(
        self, in_features: int, out_features: int, degree: int = 2, **options: Any
    ) -> None:
        super().__init__(in_features, out_features, degree, **options)

    def _recurrence_rows(self) -> reference.Recurrence:
        return reference.taylor_recurrence(self.degree)


class ChebyKANLinear(PolynomialLayer):
    """y[o] = bias[o] + sum_i sum_n weight[o, i, n] T_n(tanh x[i]).

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        degree: The highest n.
        bias: Whether a bias is added.
        groups: So many independent layers in one, from (..., groups, in) to (..., groups, out).
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = kanops.ChebyKANLinear(4, 2, degree=3)
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    def _recurrence_rows(self) -> reference.Recurrence:
        return reference.chebyshev_recurrence(self.degree)


class JacobiKANLinear(PolynomialLayer):
    """y[o] = bias[o] + sum_i sum_n weight[o, i, n] P_n^(a, b)(tanh x[i]). a = b = 0 is Legendre.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        degree: The highest n.
        a: Above -1.
        b: Above -1.
        **options: `bias`, `groups`, `device` and `dtype`, as in `ChebyKANLinear`.

    Examples:
        >>> layer = kanops.JacobiKANLinear(4, 2, a=0, b=0)
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        degree: int = 4,
        a: float = 1.0,
        b: float = 1.0,
        **options: Any,
    ) -> None:
        if not (-1 < a < math.inf and -1 < b < math.inf):
            raise ValueError(f"a and b must be finite and above -1, got a={a} and b={b}")
        self.a, self.b = float(a), float(b)
        super().__init__(in_features, out_features, degree, **options)

    def _recurrence_rows(self) -> reference.Recurrence:
        return reference.jacobi_recurrence(self.degree, self.a, self.b)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"a": self.a, "b": self.b}
