"""B-splines."""

import torch
from torch import Tensor


def spline_basis(x: Tensor, knots: Tensor, order: int) -> Tensor:
    """B-splines by the Cox-de Boor recursion: (..., I) and (I, K) -> (..., I, K - order - 1).

    Intervals are half-open, and every basis is zero outside the knots.
    """
    x = x.unsqueeze(-1)
    basis = ((knots[..., :-1] <= x) & (x < knots[..., 1:])).to(x.dtype)
    # A finite x far outside the knots would overflow below, and inf * 0 is NaN.
    x = torch.where((knots[..., :1] <= x) & (x < knots[..., -1:]), x, x * 0)
    for k in range(1, order + 1):
        width = knots[..., k:] - knots[..., :-k]
        share = basis / torch.where(width > 0, width, 1)
        rising = (x - knots[..., : -k - 1]) * share[..., :-1]
        falling = (knots[..., k + 1 :] - x) * share[..., 1:]
        basis = rising + falling
    return basis
