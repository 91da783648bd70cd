"""The candidates for one edge's formula."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import nn

from kanops.interpret import tracing
from kanops.interpret.curvefit import fit_curves
from kanops.interpret.library import Function, resolve
from kanops.interpret.symbolic import Edge, checked_edge, sample_curves
from kanops.interpret.tidy import describe
from kanops.interpret.tracing import Data


class Suggestion(NamedTuple):
    function: str
    formula: str
    r2: float
    complexity: float


@torch.no_grad()
def suggest(
    model: nn.Module,
    x: Data,
    edge: Edge,
    *,
    library: Iterable[str | Function] | None = None,
    extra: Iterable[Function] = (),
) -> list[Suggestion]:
    """Each function's fit to one edge, from the best balance of error and complexity.

    Pass the one that you want to `symbolize(model, x, fixed={edge: name})`.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        edge: (the layer's name in `model.named_modules()`, output, input).
        library: Replaces the built-in functions.
        extra: Adds to them.
    """
    layers = tracing.edge_layers(model)
    name, number = checked_edge(layers, edge)
    rows = tracing.layer_inputs(model, x).get(name)
    if rows is None or not len(rows):
        raise ValueError(f"none of x reaches the layer {name!r}")
    sampled = sample_curves(layers[name], rows)
    points, density = (
        t.unsqueeze(-2).expand_as(sampled.values).flatten(1)[:, number] for t in sampled[::2]
    )
    curve, found = sampled.values.flatten(1)[None, :, number], []
    for function in resolve(library, extra):
        fits = fit_curves(curve, density[None], points[:1], points[-1:], [function])
        if fits.r2[0] >= 0:
            text = describe(function, fits.coefficients[0].tolist())
            found.append(Suggestion(function.name, text, float(fits.r2[0]), function.complexity))
    return sorted(found, key=lambda s: float(torch.tensor(1 - s.r2 + 1e-8).log()) + s.complexity)
