"""Solves -(u_xx + u_yy) = 2 pi^2 sin(pi x) sin(pi y) on a square, from the equation alone.

It prints the time that a KAN and an MLP take to a relative error of 1e-4. With --tune it does so
for all four candidates of each; the first of each list is the fastest, or nearly.
"""

import math
import sys
import time
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

import kanops


def mlp(*widths: int) -> nn.Module:
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def cheby(degree: int, *widths: int) -> nn.Module:
    return nn.Sequential(*(kanops.ChebyKANLinear(*sizes, degree) for sizes in pairwise(widths)))


def spline(*widths: int) -> nn.Module:
    return kanops.KAN(widths, grid_size=5, spline_order=5, grid_range=(-2, 2))


CANDIDATES: dict[str, dict[str, Callable[[], nn.Module]]] = {
    "KAN": {
        "Chebyshev, 2-16-1": lambda: cheby(5, 2, 16, 1),
        "splines, 2-5-1": lambda: spline(2, 5, 1),
        "splines, 2-16-1": lambda: spline(2, 16, 1),
        "Chebyshev, 2-8-8-1": lambda: cheby(4, 2, 8, 8, 1),
    },
    "MLP": {
        "tanh, 2-32-32-1": lambda: mlp(2, 32, 32, 1),
        "tanh, 2-32-1": lambda: mlp(2, 32, 1),
        "tanh, 2-16-16-1": lambda: mlp(2, 16, 16, 1),
        "tanh, 2-16-16-16-1": lambda: mlp(2, 16, 16, 16, 1),
    },
}


def exact(x: Tensor) -> Tensor:
    return torch.sin(torch.pi * x).prod(1)


def solution(model: nn.Module, x: Tensor) -> Tensor:
    """Zero on the boundary by construction."""
    return model(x)[:, 0] * (1 - x[:, 0] ** 2) * (1 - x[:, 1] ** 2)


def residual(model: nn.Module, x: Tensor) -> Tensor:
    (slope,) = torch.autograd.grad(solution(model, x).sum(), x, create_graph=True)
    bends = [torch.autograd.grad(slope[:, n].sum(), x, create_graph=True)[0][:, n] for n in (0, 1)]
    return bends[0] + bends[1] + 2 * torch.pi**2 * exact(x.detach())


def solve(make: Callable[[], nn.Module], goal: float, patience: float) -> tuple[float, float]:
    """The seconds that LBFGS takes, and the relative error on other points than its own."""
    torch.manual_seed(0)
    model = make().double()
    line = torch.linspace(-1, 1, 24, dtype=torch.float64)
    x, unseen = torch.cartesian_prod(line, line).requires_grad_(), 2 * torch.rand(2000, 2) - 1
    optimizer = torch.optim.LBFGS(
        model.parameters(), tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = 1e4 * residual(model, x).square().mean()  # LBFGS ignores curvatures below 1e-10
        loss.backward()
        return loss

    error, began = math.inf, time.perf_counter()
    while error > goal and time.perf_counter() - began < patience:
        optimizer.step(closure)
        with torch.no_grad():
            truth = exact(unseen.double())
            error = float((solution(model, unseen.double()) - truth).norm() / truth.norm())
    return time.perf_counter() - began, error


def main(goal: float = 1e-4, tune: bool = False, patience: float = 30) -> dict[str, float]:
    errors = {}
    for family, candidates in CANDIDATES.items():
        for name, make in list(candidates.items())[: None if tune else 1]:
            seconds, errors[family] = solve(make, goal, patience)
            print(f"{family} ({name}): an error of {errors[family]:.1e} after {seconds:.1f} s")
    return errors


if __name__ == "__main__":
    main(tune="--tune" in sys.argv)
