"""Starting formulas from spline KANs: trained, pruned and symbolised."""

from collections.abc import Iterator

import torch

from kanops.interpret.fitting import fit
from kanops.interpret.formulas import formula
from kanops.interpret.pruning import prune
from kanops.interpret.search.algebra import from_sympy
from kanops.interpret.search.tree import Array, Sum
from kanops.interpret.symbolic import symbolize
from kanops.nn.network import KAN, Width

_HIDDEN: tuple[list[Width], ...] = ([], [1], [[0, 1]], [1], [2])


def symbolised(x: Array, y: Array, seed: int) -> Iterator[tuple[Sum, float]]:
    """For each shape: its formula, and the splines' own relative squared error on held-out rows."""
    inputs, targets = torch.from_numpy(x), torch.from_numpy(y).unsqueeze(1)
    for number, hidden in enumerate(_HIDDEN):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed + number)
            widths = [x.shape[1], *hidden] if hidden == [[0, 1]] else [x.shape[1], *hidden, 1]
            model = KAN(widths, 3, grid_eps=1, bias=True, dtype=torch.float64)
        history = fit(model, inputs, targets, steps=3, grids=(3, 6), seed=seed, progress=False)
        prune(model, inputs, 0.01)
        found = formula(symbolize(model, inputs, targets, min_r2=0))
        yield from_sympy(found[0], found.symbols), min(history.validation) / float(y.var())
