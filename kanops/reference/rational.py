"""The group-rational activation of Yang and Wang's Kolmogorov-Arnold Transformer."""

from torch import Tensor

NUMERATOR_TERMS = 6
DENOMINATOR_TERMS = 4  # after its constant 1


def rational(x: Tensor, coefficients: Tensor, is_signed: bool = False) -> Tensor:
    """(a0 + a1 x + ... + a5 x^5) / (1 + b1 |x| + ... + b4 |x|^4), in the coefficients' dtype.

    Each row (a0, ..., a5, b1, ..., b4) serves one group of adjacent channels, in x's last
    dimension. With `is_signed`, the denominator has x in place of |x|.
    """
    grouped = x.to(coefficients.dtype).unflatten(-1, (coefficients.shape[0], -1))
    size = grouped if is_signed else grouped.abs()
    terms = coefficients.unsqueeze(-1).unbind(1)
    numerator = _horner(grouped, terms[:NUMERATOR_TERMS])
    denominator = 1 + size * _horner(size, terms[NUMERATOR_TERMS:])
    return (numerator / denominator).flatten(-2).to(x.dtype)


def _horner(x: Tensor, coefficients: tuple[Tensor, ...]) -> Tensor:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
