"""Polynomial layers: one three-term recurrence, and a table of coefficients for each family."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from kanops import functional
from kanops.arguments import check_integer
from kanops.bases import POLYNOMIAL
from kanops.nn.base import Device, EdgeLayer, normal_quantiles
from kanops.ops.recurrences import Recurrence, Rows, build_recurrence, check_rows, resolve_family
from kanops.reference import polynomial as reference
from kanops.torch_private import get_tensors

_USUAL_DEGREE = 4

# At the start, a term's size falls as a power of its degree: high degrees blow up when stacked.
_SQUASHED_DECAY = 3.0
_UNSQUASHED_DECAY = 5.0
_INITIAL_GAIN = 0.8  # The output starts a little smaller than the input.


class PolynomialLayer(EdgeLayer):
    """`weight[o, i, n]` multiplies the polynomial of degree n."""

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi"}
    SQUASH: ClassVar[bool] = True

    FUNCTION = staticmethod(functional.polynomial)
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
        self._recurrence, self._variant = self._build_recurrence()
        self.reset_parameters()

    def _recurrence_rows(self) -> reference.Recurrence:
        raise NotImplementedError

    def _build_recurrence(self) -> Recurrence:
        return build_recurrence(self._recurrence_rows()[: self.degree + 1], self.SQUASH)

    @property
    def recurrence(self) -> Tensor:
        """The (degree + 1, 3) coefficients of the recurrence."""
        table = self._all_edges().table
        assert table is not None
        return table.clone()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_recurrence" not in state:  # Formats 1 and 2 kept it in a buffer.
            del self._buffers["recurrence"]
            self._recurrence, self._variant = self._build_recurrence()
        elif "_variant" not in state:
            self._recurrence, self._variant = build_recurrence(self._recurrence, self.SQUASH)

    def reset_parameters(self) -> None:
        """Draws weights close to a linear map that keeps the variance."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        if name == "bias":
            tensor.zero_()
            return
        squash = self._variant != POLYNOMIAL.OF_X
        terms = self._sample_terms()
        # A family such as Fibonacci's has more than one constant term. Those start at zero.
        varies = (terms != terms[0]).any(0)
        degrees = varies.cumsum(0).double()
        share = degrees ** -(_SQUASHED_DECAY if squash else _UNSQUASHED_DECAY)
        size = terms.square().mean(0)
        spread = _INITIAL_GAIN * share / (size.sqrt() * math.sqrt(self.in_features))
        tensor.normal_().mul_(torch.where(varies, spread, 0).to(tensor))

    def _sample_terms(self) -> Tensor:
        """Returns the (points, terms) values on normal inputs."""
        table = torch.tensor(self._recurrence, dtype=torch.float64, device="cpu")
        squash = self._variant != POLYNOMIAL.OF_X
        return reference.polynomial_basis(normal_quantiles(), table, squash)

    def _arguments(self) -> tuple[Any, ...]:
        weight, bias = get_tensors(self, ("weight", "bias"))
        return weight, Recurrence(self._recurrence, self._variant), bias

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.degree}


class PolynomialKANLinear(PolynomialLayer):
    """y[o] = bias[o] + sum_i sum_n weight[o, i, n] P_n(tanh x[i]), for any family P.

    The named families are "legendre", "chebyshev", "chebyshev_u", "gegenbauer", "hermite" (the
    physicists'), "hermite_e" (the probabilists'), "laguerre", "bessel", "lucas", "fibonacci" and
    "taylor" (the powers). The terms are not normalised: Hermite's, Laguerre's, Bessel's and Lucas's
    grow large, and want a learning rate of 1e-3 or less where Legendre's take 1e-2.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        degree: The highest n. It is 4 for a named family, and one less than a table's rows.
        family: A name, or a (degree + 1, 3) table whose row n is (a, b, c) in
            `P_n = (a z + b) P_{n-1} - c P_{n-2}`, from `P_{-1} = 1` and `P_{-2} = 0`. So the first
            row is (0, 1, 0) for `P_0 = 1`. The table is copied, and is not trained.
        alpha: The parameter of "gegenbauer" (1 by default) or "laguerre" (0 by default).
        squash: Whether the input goes through tanh. By default it does, except for "taylor".
        **options: `bias`, `groups`, `device` and `dtype`, as in `ChebyKANLinear`.

    Examples:
        >>> layer = kanops.PolynomialKANLinear(4, 2, family="gegenbauer", alpha=3)
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
        >>> kanops.PolynomialKANLinear(4, 2, family=[(0, 1, 0), (2, 0, 0), (2, 0, -1)]).degree
        2
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        degree: int | None = None,
        family: str | Tensor | Sequence[Sequence[float]] = "legendre",
        *,
        alpha: float | None = None,
        squash: bool | None = None,
        **options: Any,
    ) -> None:
        self.alpha = None if alpha is None else float(alpha)
        self.squash = squash
        if isinstance(family, str):
            self.family: str | Rows = family
            degree = _USUAL_DEGREE if degree is None else degree
        else:
            self.family = _copy_table(family)
            degree = len(self.family) - 1 if degree is None else degree
        super().__init__(in_features, out_features, degree, **options)

    def _build_recurrence(self) -> Recurrence:
        return resolve_family(self.family, self.degree + 1, self.alpha, self.squash)

    def _fill(self, name: str, tensor: Tensor) -> None:
        """A term such as Laguerre's 1 - z is mostly its mean, which the constant term cancels."""
        super()._fill(name, tensor)
        if name != "weight":
            return
        terms = self._sample_terms()
        varies = (terms != terms[0]).any(0)
        constants = (~varies & (terms[0] != 0)).nonzero().flatten().tolist()
        if not constants:
            return
        gains = terms.square().mean(0).sqrt() / terms.std(0)
        tensor.mul_(torch.where(varies, gains, 0).to(tensor))
        means = (tensor * terms.mean(0).to(tensor)).sum(-1)
        tensor[..., constants[0]] = -means / float(terms[0, constants[0]])

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        settings["family"] = self.family if isinstance(self.family, str) else "own"
        return settings if self.alpha is None else settings | {"alpha": self.alpha}


def _copy_table(table: Tensor | Sequence[Sequence[float]]) -> Rows:
    if isinstance(table, Tensor) and table.requires_grad:
        raise ValueError(
            "the layer would not train this recurrence; detach it, or call "
            "kanops.functional.polynomial, which gives it a gradient"
        )
    return check_rows(table)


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
