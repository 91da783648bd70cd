"""Solves -(u_xx + u_yy) = 2 pi^2 sin(pi x) sin(pi y) on a square, from the equation alone.

It prints the time that a KAN and an MLP take to a relative error of 1e-4. With --tune it does so
for all four candidates of each, with each optimiser; the first of each is the fastest, or nearly.
"""

import math
import sys
import time
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor, nn

import kanops

OPTIMIZERS = ("lm", "lbfgs")
SEEDS = 5  # The median run counts, which is never the first with its imports.
# Training stops at residuals of this many times the error that is wanted. If the error is not yet
# reached, it goes on to half of that.
FIRST_TOLERANCE = 80
# A round that leaves more than this share of the loss is stuck in a local minimum.
STUCK = 0.99


def mlp(*widths: int) -> nn.Module:
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def cheby(degree: int, *widths: int) -> nn.Module:
    return nn.Sequential(*(kanops.ChebyKANLinear(*sizes, degree) for sizes in pairwise(widths)))


def spline(grid_size: int, *widths: int | list[int]) -> nn.Module:
    return kanops.KAN(widths, grid_size, spline_order=5, grid_eps=1)


CANDIDATES: dict[str, dict[str, Callable[[], nn.Module]]] = {
    "KAN": {
        "splines, a product of two sums": lambda: spline(8, 2, [0, 1]),
        "splines, 2-5-1": lambda: spline(5, 2, 5, 1),
        "Chebyshev, 2-6-1": lambda: cheby(7, 2, 6, 1),
        "Chebyshev, 2-16-1": lambda: cheby(5, 2, 16, 1),
    },
    "MLP": {
        "tanh, 2-16-16-1": lambda: mlp(2, 16, 16, 1),
        "tanh, 2-32-1": lambda: mlp(2, 32, 1),
        "tanh, 2-64-1": lambda: mlp(2, 64, 1),
        "tanh, 2-32-32-1": lambda: mlp(2, 32, 32, 1),
    },
}


def exact(x: Tensor) -> Tensor:
    return torch.sin(torch.pi * x).prod(1)


def solution(model: nn.Module, x: Tensor) -> Tensor:
    """It is zero on the boundary by construction."""
    return model(x)[:, 0] * (1 - x[:, 0] ** 2) * (1 - x[:, 1] ** 2)


def residual(model: nn.Module, x: Tensor) -> Tensor:
    (slope,) = torch.autograd.grad(solution(model, x).sum(), x, create_graph=True)
    bends = [torch.autograd.grad(slope[:, n].sum(), x, create_graph=True)[0][:, n] for n in (0, 1)]
    return bends[0] + bends[1] + 2 * torch.pi**2 * exact(x.detach())


def solve(
    make: Callable[[], nn.Module], optimizer: str, goal: float, patience: float, seed: int
) -> tuple[float, float]:
    """Returns the seconds of training, infinite if it is stuck, and the error on unseen points."""
    torch.manual_seed(seed)
    model = make().double()
    line = torch.linspace(-1, 1, 24, dtype=torch.float64)
    points = torch.cartesian_prod(line, line)
    unseen = 2 * torch.rand(2000, 2, dtype=torch.float64) - 1
    tolerance, began = FIRST_TOLERANCE * goal, time.perf_counter()
    last_loss = math.inf
    while True:
        history = kanops.fit_residuals(
            model, residual, points, optimizer=optimizer, tolerance=tolerance, progress=False
        )
        with torch.no_grad():
            error = float((solution(model, unseen) - exact(unseen)).norm() / exact(unseen).norm())
        seconds = time.perf_counter() - began
        if error <= goal or seconds > patience:
            return seconds, error
        loss = min(history.train)
        if loss > STUCK * last_loss:
            return math.inf, error
        tolerance, last_loss = min(tolerance, loss**0.5) / 2, loss


def main(goal: float = 1e-4, tune: bool = False, patience: float = 10) -> dict[str, float]:
    errors = {}
    for family, candidates in CANDIDATES.items():
        choices = list(product(candidates.items(), OPTIMIZERS))
        for (name, make), optimizer in choices if tune else choices[:1]:
            runs = [solve(make, optimizer, goal, patience, seed) for seed in range(SEEDS)]
            seconds, errors[family] = sorted(runs)[SEEDS // 2]
            print(f"{family} ({name}, {optimizer}): {errors[family]:.1e} after {seconds:.2f} s")
    return errors


if __name__ == "__main__":
    main(tune="--tune" in sys.argv)
