"""From samples of exp(sin(pi x) + y^2) back to the formula, by the steps that one can steer.

`kanops.interpret.discover(x, y)` needs none of them, and no shape.
"""

from typing import Any

import torch

import kanops
from kanops import interpret


def main() -> Any:
    torch.manual_seed(0)
    x = 2 * torch.rand(1000, 2, dtype=torch.float64) - 1
    y = torch.exp(torch.sin(torch.pi * x[:, :1]) + x[:, 1:] ** 2)
    model = kanops.KAN([2, 1, 1], 3, grid_eps=1, bias=True, dtype=x.dtype)
    kanops.fit(model, x, y, grids=[8])
    print(*interpret.suggest(model, x, ("layers.0", 0, 0))[:3], sep="\n")
    symbolic = interpret.symbolize(model, x, y, fixed={("layers.0", 0, 0): "sin"})
    found = interpret.formula(symbolic, ["x", "y"], x=x, y=y)
    print(f"{found[0]}, with a relative error of {found.errors[0]:.0e}")
    return found


if __name__ == "__main__":
    main()
