"""From samples of exp(sin(pi x) + y^2) back to the formula."""

import torch
from torch import Tensor, nn

import kanops
from kanops.interpret import formula, symbolize


def fit(model: nn.Module, x: Tensor, y: Tensor, iterations: int = 100) -> float:
    optimizer = torch.optim.LBFGS(
        model.parameters(), 1, iterations, None, 1e-14, 1e-18, 20, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = ((model(x) - y).square().mean() / y.var() + 1e-16).sqrt()
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def train(model: kanops.KAN, x: Tensor, y: Tensor, iterations: int) -> float:
    for _ in range(3):
        model.update_grid(x)
        loss = fit(model, x, y, iterations)
    return loss


def discover(widths: list[int], x: Tensor, y: Tensor) -> nn.Module:
    """Trains on a coarse grid and a fine one, turns the edges into formulas, and polishes those."""
    # A network this small often starts in a poor basin, so the best of several goes on.
    starts = [kanops.KAN(widths, 3, grid_eps=1, bias=True, dtype=x.dtype) for _ in range(6)]
    model = min(starts, key=lambda start: train(start, x, y, 20))
    model.refine(8)
    train(model, x, y, 80)
    symbolic = symbolize(model, x, y)
    fit(symbolic, x, y)
    return symbolic


def main() -> nn.Module:
    torch.manual_seed(0)
    x = 2 * torch.rand(1000, 2, dtype=torch.float64) - 1
    symbolic = discover([2, 1, 1], x, torch.exp(torch.sin(torch.pi * x[:, :1]) + x[:, 1:] ** 2))
    print(symbolic.report)
    print(formula(symbolic, ["x", "y"]).rounded(4)[0])
    return symbolic


if __name__ == "__main__":
    main()
