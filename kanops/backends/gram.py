"""The product matrix^T matrix, which skips zeros where that is quicker."""

import torch
from torch import Tensor

from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.loading import load_or_announce

# The sparse kernel has one thread and no vectors. It wins below about this share of non-zeros.
_MOST_DENSITY = 0.25
_SAMPLED_ROWS = 32


def multiply_gram(matrix: Tensor) -> Tensor:
    """Takes a (rows, width) matrix."""
    sample = matrix[:: max(1, len(matrix) // _SAMPLED_ROWS)]
    suits = matrix.is_cpu and matrix.dtype is torch.float64 and matrix.dim() == 2
    if suits and sample.count_nonzero() < _MOST_DENSITY * sample.numel():
        backend = load_or_announce("cpu")
        if isinstance(backend, CpuBackend):
            matrix = matrix.contiguous()
            lower = matrix.new_zeros(matrix.shape[1], matrix.shape[1])
            backend.extension.add_sparse_gram(matrix.data_ptr(), *matrix.shape, lower.data_ptr())
            return lower + lower.tril(-1).T
    return matrix.T @ matrix
