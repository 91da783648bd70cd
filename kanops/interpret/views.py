"""The data behind the figures and the report."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.interpret.curvefit import fit_curves
from kanops.interpret.library import resolve
from kanops.interpret.symbolic import Sampled, sample_curves
from kanops.interpret.tidy import describe, snapped
from kanops.interpret.tracing import Data
from kanops.nn.mixture import MixtureOfKAN
from kanops.nn.network import SplineStack
from kanops.nn.products import Products
from kanops.surgery import undisturbed

_POINTS = 25
_UNSEEN = 0.01  # of a curve's spread: too little to show in a picture


class Curve(NamedTuple):
    layer: str
    output: int  # in a grouped layer, counted through the groups
    input: int
    x: Tensor
    y: Tensor
    density: Tensor


class LayerCurves:
    """One layer's sampled curves, with its groups folded into its outputs."""

    def __init__(self, name: str, sampled: Sampled) -> None:
        self.name, self.outputs = name, sampled.values.shape[-2]
        self.x, self.density = (
            t.reshape(len(t), -1, t.shape[-1]).cpu() for t in (sampled.x, sampled.density)
        )
        weights = (sampled.density / sampled.density.sum(0)).unsqueeze(-2)
        centred = sampled.values - (weights * sampled.values).sum(0)
        self.strength = (weights * centred.square()).sum(0).sqrt().flatten(0, -2).cpu()
        self.values = sampled.values.flatten(1, -2).cpu()

    def curve(self, output: int, input: int) -> Curve:
        group = output // self.outputs
        return Curve(
            self.name,
            output,
            input,
            self.x[:, group, input],
            self.values[:, output, input],
            self.density[:, group, input],
        )


def layer_curves(model: nn.Module, x: Data) -> dict[str, LayerCurves]:
    layers = tracing.edge_layers(model)
    inputs = {name: rows for name, rows in tracing.layer_inputs(model, x).items() if len(rows)}
    return {
        name: LayerCurves(name, sample_curves(layers[name], rows, _POINTS))
        for name, rows in inputs.items()
    }


def products_after(model: nn.Module) -> dict[str, Products]:
    """By the name of the layer whose outputs they multiply."""
    names = {layer: name for name, layer in tracing.edge_layers(model).items()}
    stacks = (m._stages() for m in model.modules() if isinstance(m, SplineStack))
    pairs = (pair for stages in stacks for pair in pairwise(stages))
    return {names[a]: b for a, b in pairs if isinstance(b, Products) and a in names}


def curve_formulas(curves: Sequence[Curve], rounds: int = 6) -> list[tuple[str, float]]:
    """The best short formula for each curve, and its R²."""
    if not curves:
        return []
    library = resolve(None, ())
    x, y, density = (torch.stack([curve[n] for curve in curves]) for n in (3, 4, 5))  # type: ignore[misc]
    noise = _UNSEEN * y.std(1)
    fits = fit_curves(
        y, density, x[:, 0], x[:, -1], library, min_r2=0.95, rounds=rounds, noise=noise
    )
    fits.coefficients[:, 3] = snapped(fits.coefficients[:, 3], noise)
    flat = (y.amax(1) == y.amin(1)).tolist()
    found = zip(
        fits.function.tolist(),
        fits.coefficients.tolist(),
        fits.r2.tolist(),
        flat,
        y[:, 0].tolist(),
        strict=True,
    )
    return [
        (f"{level:.3g}", 1.0) if constant else (describe(library[f], c), r2)
        for f, c, r2, constant, level in found
    ]


def strongest_paths(
    model: nn.Module, curves: dict[str, LayerCurves], count: int = 6
) -> list[list[Curve]]:
    """Input to node to output where two layers feed each other, and otherwise single edges.

    A path is as strong as the geometric mean of its edges' standard deviations.
    """
    names = {layer: name for name, layer in tracing.edge_layers(model).items()}
    links = [(a, b, 0) for a, products, b in tracing.declared_links(model) if products is None]
    links += [link for module in model.modules() for link in getattr(module, "links", list)()]
    paths, linked = [], set()
    for a, b, offset in links:
        if names[a] in curves and names[b] in curves and a.groups is None:
            first, second = curves[names[a]], curves[names[b]]
            linked |= {first.name, second.name}
            entering, leaving = (
                first.strength.max(1),
                second.strength[:, offset : offset + first.outputs].max(0),
            )
            strength = (entering.values * leaving.values).sqrt()
            for node in strength.argsort(descending=True)[:count].tolist():
                path = [
                    first.curve(node, int(entering.indices[node])),
                    second.curve(int(leaving.indices[node]), node + offset),
                ]
                paths.append((float(strength[node]), path))
    for name in curves.keys() - linked if not paths else ():
        strength = curves[name].strength
        for edge in strength.flatten().argsort(descending=True)[:count].tolist():
            paths.append(
                (
                    float(strength.flatten()[edge]),
                    [curves[name].curve(*divmod(edge, strength.shape[1]))],
                )
            )
    return [path for _, path in sorted(paths, key=lambda p: -p[0])[:count]]


@torch.no_grad()
def expert_loads(model: nn.Module, x: Data) -> dict[str, Tensor]:
    """For each mixture, (variables, experts): the mean gate of each of a sample's rows."""
    given = tracing.arguments(x)
    loads: dict[str, Tensor] = {}

    def record(mixture: MixtureOfKAN, inputs: tuple[Tensor, ...]) -> None:
        gates = mixture.gates(inputs[0])
        loads[names[mixture]] = gates.reshape(len(given[0]), -1, gates.shape[-1]).mean(0).cpu()

    names = {m: name for name, m in model.named_modules() if isinstance(m, MixtureOfKAN)}
    hooks = [mixture.register_forward_pre_hook(record) for mixture in names]
    try:
        with undisturbed(model):
            model(*given)
    finally:
        for hook in hooks:
            hook.remove()
    return loads
