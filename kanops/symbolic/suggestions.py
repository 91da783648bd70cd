"""`suggest`: the candidates for one edge's formula."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.interpret.edge_curves import sample_curves
from kanops.interpret.tracing import Data
from kanops.symbolic.edge_fitting import PERFECT_RESIDUAL, fit_curves
from kanops.symbolic.edge_labels import format_fit
from kanops.symbolic.edge_replacement import Edge, locate_edge
from kanops.symbolic.library import Function, resolve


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
    """Returns each function's fit to one edge, from the best balance of error and complexity.

    Pass the one that you want to `symbolize(model, x, fixed={edge: name})`.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        edge: (the layer's name in `model.named_modules()`, output, input).
        library: Replaces the built-in functions.
        extra: Adds to them.

    Examples:
        >>> model, x = kanops.KAN([1, 1], grid_size=10), torch.rand(200, 1) * 2 - 1
        >>> _ = kanops.fit(model, x, torch.sin(4 * x), progress=False)
        >>> kanops.interpret.suggest(model, x, ("layers.0", 0, 0))[0].function
        'sin'
    """
    layers = tracing.edge_layers(model)
    name, number = locate_edge(layers, edge)
    rows = tracing.layer_inputs(model, x).get(name)
    if rows is None or not len(rows):
        raise ValueError(f"none of x reaches the layer {name!r}")
    sampled = sample_curves(layers[name], rows)

    def of_edge(by_input: Tensor) -> Tensor:
        return by_input.unsqueeze(-2).expand_as(sampled.values).flatten(1)[:, number]

    curve = sampled.values.flatten(1)[:, number]
    points = of_edge(sampled.x)
    density = of_edge(sampled.density)
    found = []
    for function in resolve(library, extra):
        fits = fit_curves(curve[None], density[None], points[:1], points[-1:], [function])
        if fits.r2[0] >= 0:
            text = format_fit(function, fits.coefficients[0].tolist())
            found.append(Suggestion(function.name, text, float(fits.r2[0]), function.complexity))
    return sorted(found, key=lambda s: math.log(1 - s.r2 + PERFECT_RESIDUAL) + s.complexity)
