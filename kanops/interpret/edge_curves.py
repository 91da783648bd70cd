"""Each edge's curve over the range that the data reach, and the strongest paths through them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.interpret.links import declared_links
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer

_FITTED_POINTS = 48  # They show a sine of four periods, the fastest that a fit tries.
_DRAWN_POINTS = 25  # They look smooth in a small picture.
_DENSITY_FLOOR = 0.01  # This share of the weight is spread evenly, so that gaps count a little.


class SampledCurves(NamedTuple):
    """A layer's curves at even points over the range that each input reaches."""

    x: Tensor  # (points, [groups,] in)
    values: Tensor  # (points, [groups,] out, in)
    density: Tensor  # like x: the share of the data nearest each point


@torch.no_grad()
def sample_curves(layer: EdgeLayer, rows: Tensor, points: int = _FITTED_POINTS) -> SampledCurves:
    layer._require_curves()
    low, high = rows.aminmax(dim=0)
    fractions = torch.linspace(0, 1, points).to(rows).view(-1, *[1] * low.dim())
    x = torch.lerp(low, high, fractions)
    values = torch.cat(list(tracing.edge_value_blocks(layer, x)))
    nearest = ((rows - low) / (high - low)).nan_to_num().mul(points - 1).round().long()
    density = torch.zeros_like(x).scatter_add_(0, nearest, torch.ones_like(rows)) / len(rows)
    return SampledCurves(x, values, density + _DENSITY_FLOOR / points)


class Curve(NamedTuple):
    layer: str
    output: int  # in a grouped layer, counted through the groups
    input: int
    x: Tensor
    y: Tensor
    density: Tensor


class LayerCurves:
    """One layer's sampled curves on the host, with its groups folded into its outputs."""

    def __init__(self, name: str, sampled: SampledCurves) -> None:
        points, *_, outputs, inputs = sampled.values.shape
        self.name = name
        self.outputs = outputs
        self.x = sampled.x.reshape(points, -1, inputs).cpu()
        self.density = sampled.density.reshape(points, -1, inputs).cpu()
        self.values = sampled.values.flatten(1, -2).cpu()
        weights = (sampled.density / sampled.density.sum(0)).unsqueeze(-2)
        centred = sampled.values - (weights * sampled.values).sum(0)
        # An edge's strength is the standard deviation of its values.
        self.strength = (weights * centred.square()).sum(0).sqrt().flatten(0, -2).cpu()

    def curve(self, output: int, input: int) -> Curve:
        group = output // self.outputs
        x, density = self.x[:, group, input], self.density[:, group, input]
        return Curve(self.name, output, input, x, self.values[:, output, input], density)


def layer_curves(model: nn.Module, x: Data) -> dict[str, LayerCurves]:
    layers = tracing.edge_layers(model)
    return {
        name: LayerCurves(name, sample_curves(layers[name], rows, _DRAWN_POINTS))
        for name, rows in tracing.layer_inputs(model, x).items()
        if len(rows)
    }


class _Path(NamedTuple):
    strength: float
    curves: list[Curve]


def strongest_paths(
    model: nn.Module, curves: dict[str, LayerCurves], count: int = 6
) -> list[list[Curve]]:
    """Returns paths from input to node to output or, if no layers feed each other, single edges.

    A path is as strong as the geometric mean of its edges' standard deviations.
    """
    names = {layer: name for name, layer in tracing.edge_layers(model).items()}
    links = [(a, b, 0) for a, products, b in declared_links(model) if products is None]
    for module in model.modules():
        links += getattr(module, "links", list)()
    paths: list[_Path] = []
    for first, second, offset in links:
        if names[first] in curves and names[second] in curves and first.groups is None:
            paths += _paths_through_nodes(
                curves[names[first]], curves[names[second]], offset, count
            )
    if not paths:
        for layer in curves.values():
            paths += _single_edges(layer, count)
    paths.sort(key=lambda path: path.strength, reverse=True)
    return [path.curves for path in paths[:count]]


def _paths_through_nodes(
    first: LayerCurves, second: LayerCurves, offset: int, count: int
) -> list[_Path]:
    """The first layer's outputs are the second's inputs from `offset` on."""
    entering = first.strength.max(1)
    leaving = second.strength[:, offset : offset + first.outputs].max(0)
    strength = (entering.values * leaving.values).sqrt()
    paths = []
    for node in strength.argsort(descending=True)[:count].tolist():
        into = first.curve(node, int(entering.indices[node]))
        out_of = second.curve(int(leaving.indices[node]), node + offset)
        paths.append(_Path(float(strength[node]), [into, out_of]))
    return paths


def _single_edges(layer: LayerCurves, count: int) -> list[_Path]:
    strength = layer.strength.flatten()
    inputs = layer.strength.shape[1]
    return [
        _Path(float(strength[edge]), [layer.curve(*divmod(edge, inputs))])
        for edge in strength.argsort(descending=True)[:count].tolist()
    ]
