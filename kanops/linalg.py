"""Solving the normal equations of least-squares fits."""

import torch
from torch import Tensor


def solve_gram(gram: Tensor, right: Tensor) -> Tensor:
    """Returns gram^-1 right, for symmetric semi-definite (..., n, n) and for (..., n, k).

    It uses Cholesky: MKL's batched LU, behind `torch.linalg.solve`, fails on large matrices once
    `torch.set_num_threads` has been called. A singular system gets a least-squares solution, and
    one that is not finite gets NaN.
    """
    factor, failed = torch.linalg.cholesky_ex(gram)
    solution = torch.cholesky_solve(right, factor)
    if not failed.any():
        return solution
    finite = gram.isfinite().all((-2, -1))
    singular = (failed != 0) & finite
    # The diagonal is scaled to one first, so that unknowns of small scale are not taken for noise.
    size = gram[singular].diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-1)
    size = torch.where(size > 0, size, 1)
    inverse = torch.linalg.pinv(gram[singular] / size / size.mT, hermitian=True)
    solution[singular] = inverse @ (right.expand_as(solution)[singular] / size) / size
    solution[~finite] = torch.nan
    return solution
