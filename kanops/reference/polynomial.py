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
