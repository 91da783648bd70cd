"""Solves u'' = -pi^2 sin(pi x) with u(-1) = u(1) = 0, from the equation alone."""

import torch
from torch import Tensor, nn

import kanops


def solve(model: nn.Module, x: Tensor) -> None:
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = curvature + torch.pi**2 * torch.sin(torch.pi * x)
        loss = residual.square().mean() + 100 * u[[0, -1]].square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)


def main() -> float:
    torch.manual_seed(0)
    model = kanops.KAN([1, 3, 1], spline_order=4, dtype=torch.float64)
    x = torch.linspace(-1, 1, 101, dtype=torch.float64).unsqueeze(1).requires_grad_()
    for grid_size in (5, 10):
        model.refine(grid_size)  # keeps the function; each stage has a new optimiser
        with kanops.backend("reference"):  # second derivatives run there in any case
            solve(model, x)
        error = (model(x) - torch.sin(torch.pi * x)).abs().max().item()
        print(f"grid {grid_size}: the largest error is {error:.1e}")
    return error


if __name__ == "__main__":
    main()
