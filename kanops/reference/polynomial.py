"""Polynomials by their three-term recurrence."""

import torch
from torch import Tensor

Recurrence = list[tuple[float, float, float]]


def polynomial_basis(x: Tensor, table: Tensor, squash: bool) -> Tensor:
    """P[m] = (a z + b) P[m-1] - c P[m-2] for each row (a, b, c), from P[-1] = 1 and P[-2] = 0."""
    z = torch.tanh(x) if squash else x
    terms = [torch.zeros_like(z), torch.ones_like(z)]
    for m in range(table.shape[0]):
        terms.append((table[m, 0] * z + table[m, 1]) * terms[-1] - table[m, 2] * terms[-2])
    return torch.stack(terms[2:], dim=-1)


_ONE = (0.0, 1.0, 0.0)
_TIMES_Z = (1.0, 0.0, 0.0)


def taylor_recurrence(degree: int) -> Recurrence:
    return [_ONE] + [_TIMES_Z] * degree


def chebyshev_recurrence(degree: int) -> Recurrence:
    return [_ONE, _TIMES_Z] + [(2.0, 0.0, 1.0)] * (degree - 1)


def jacobi_recurrence(degree: int, a: float, b: float) -> Recurrence:
    rows = [_ONE, ((a + b + 2) / 2, (a - b) / 2, 0.0)]
    for n in range(2, degree + 1):
        s = 2 * n + a + b
        divisor = 2 * n * (n + a + b) * (s - 2)
        slope = (s - 1) * s * (s - 2)
        offset = (s - 1) * (a * a - b * b)
        previous = 2 * (n + a - 1) * (n + b - 1) * s
        rows.append((slope / divisor, offset / divisor, previous / divisor))
    return rows


def legendre_recurrence(degree: int) -> Recurrence:
    return gegenbauer_recurrence(degree, 0.5)


def chebyshev_u_recurrence(degree: int) -> Recurrence:
    return gegenbauer_recurrence(degree, 1.0)


def gegenbauer_recurrence(degree: int, alpha: float) -> Recurrence:
    rows = [_ONE, (2 * alpha, 0.0, 0.0)]
    for n in range(2, degree + 1):
        rows.append((2 * (n + alpha - 1) / n, 0.0, (n + 2 * alpha - 2) / n))
    return rows


def hermite_recurrence(degree: int) -> Recurrence:
    """These are the physicists' polynomials, with H[1] = 2z."""
    return [_ONE] + [(2.0, 0.0, 2.0 * n) for n in range(degree)]


def hermite_e_recurrence(degree: int) -> Recurrence:
    """These are the probabilists' polynomials, with He[1] = z."""
    return [_ONE] + [(1.0, 0.0, float(n)) for n in range(degree)]


def laguerre_recurrence(degree: int, alpha: float) -> Recurrence:
    rows = [_ONE, (-1.0, 1 + alpha, 0.0)]
    for n in range(2, degree + 1):
        rows.append((-1 / n, (2 * n - 1 + alpha) / n, (n - 1 + alpha) / n))
    return rows


def bessel_recurrence(degree: int) -> Recurrence:
    return [_ONE, (1.0, 1.0, 0.0)] + [(2.0 * n - 1, 0.0, -1.0) for n in range(2, degree + 1)]


def lucas_recurrence(degree: int) -> Recurrence:
    return [(0.0, 2.0, 0.0), (0.5, 0.0, 0.0)] + [(1.0, 0.0, -1.0)] * (degree - 1)


def fibonacci_recurrence(degree: int) -> Recurrence:
    """F[0] = 0 and F[1] = 1, so the degree of F[n] is n - 1."""
    return [(0.0, 0.0, 0.0), (0.0, 0.0, -1.0)] + [(1.0, 0.0, -1.0)] * (degree - 1)
