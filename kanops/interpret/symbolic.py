"""Replacing a model's edges by formulas."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.backends.checks import check_input
from kanops.conversion import undisturbed
from kanops.interpret import tracing
from kanops.interpret.curvefit import fit_curves
from kanops.interpret.library import Function, resolve
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer
from kanops.surgery import swap

_POINTS = 48
_DEAD = 1e-6  # an edge this much flatter than the layer's liveliest is a constant


class Sampled(NamedTuple):
    """A layer's curves at even points over the range that each input reaches."""

    x: Tensor  # (points, [groups,] in)
    values: Tensor  # (points, [groups,] out, in)
    density: Tensor  # like x: the share of the data nearest each point


@torch.no_grad()
def sample_curves(layer: EdgeLayer, rows: Tensor, points: int = _POINTS) -> Sampled:
    low, high = rows.aminmax(dim=0)
    fractions = torch.linspace(0, 1, points).to(rows).view(-1, *[1] * low.dim())
    x = torch.lerp(low, high, fractions)
    nearest = ((rows - low) / (high - low)).nan_to_num().mul(points - 1).round().long()
    density = torch.zeros_like(x).scatter_add_(0, nearest, torch.ones_like(rows)) / len(rows)
    return Sampled(x, torch.cat(list(tracing.edge_blocks(layer, x))), density + 0.01 / points)


class Terms(nn.Module):
    """The edges of a layer that share one function: c f(a x[source] + b), added to a target."""

    source: Tensor
    target: Tensor

    def __init__(self, function: Function, source: Tensor, target: Tensor, abc: Tensor) -> None:
        super().__init__()
        self.function = function
        self.register_buffer("source", source)
        self.register_buffer("target", target)
        self.a, self.b, self.c = (nn.Parameter(column.clone()) for column in abc.T)

    def forward(self, x: Tensor) -> Tensor:
        return self.c * self.function.evaluate(self.a * x[:, self.source] + self.b)

    def extra_repr(self) -> str:
        return f"{self.function.name}, {len(self.source)} edges"


class SymbolicLayer(nn.Module):
    """A KAN layer whose edges are formulas. Their constants d are merged into the bias.

    `numeric` is a copy of the original layer, masked to the edges that no formula fitted.
    """

    def __init__(
        self, like: EdgeLayer, terms: list[Terms], bias: Tensor, numeric: EdgeLayer | None
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = like.in_features, like.out_features
        self.input_shape = like.input_shape
        self.terms, self.numeric = nn.ModuleList(terms), numeric
        self.bias = nn.Parameter(bias.clone())

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.bias, self.input_shape)
        rows = x.reshape(-1, math.prod(self.input_shape))
        y = self.bias.flatten().expand(len(rows), -1)
        for terms in self.terms:
            y = y.index_add(1, terms.get_buffer("target"), terms(rows))
        y = y.reshape(*x.shape[:-1], self.out_features)
        if self.numeric is None:
            return y
        if getattr(self.numeric, "norm", None) is not None:  # its statistics stay as they were
            return y + self.numeric._edge_values(x).sum(-1)
        return y + self.numeric(x)


@dataclass(frozen=True)
class SymbolicReport:
    """Print it for a summary. Edges are named layer[output, input]."""

    functions: dict[str, int]  # how many edges became each function
    dead: int
    numeric: list[str]
    relative_error: float  # RMS change of the outputs on x, over their standard deviation
    mse: tuple[float, float] | None  # against y, before and after
    example: tuple[Tensor, ...]  # one sample of the arguments

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self.functions.items())
        lines = [
            f"formulas: {counts or 'none'}; dead edges: {self.dead}; numeric edges: "
            f"{len(self.numeric)}"
        ]
        if self.numeric:
            lines.append(
                f"numeric: {', '.join(self.numeric[:12])}{', ...' * (len(self.numeric) > 12)}"
            )
        lines.append(f"the outputs moved by {self.relative_error:.2%} of their standard deviation")
        if self.mse:
            lines.append(f"MSE went from {self.mse[0]:.4g} to {self.mse[1]:.4g}")
        return "\n".join(lines)


def _symbolic_layer(
    layer: EdgeLayer, rows: Tensor | None, library: list[Function], min_r2: float
) -> SymbolicLayer:
    bias = layer._offset().detach()
    if rows is None or not len(rows):  # no data reached it, so nothing says what would fit
        live = bias.new_ones(layer.edge_shape) if layer.edge_mask is None else layer.edge_mask
        return SymbolicLayer(layer, [], bias, _numeric_part(layer, live))
    x, values, density = sample_curves(layer, rows)
    curves = values.flatten(1).T
    edge = torch.arange(len(curves), device=curves.device)
    target = edge // layer.in_features
    source = target // layer.out_features * layer.in_features + edge % layer.in_features
    spread = curves.std(1)
    live = spread > _DEAD * spread.max()
    low, high = x[0].flatten()[source[live]], x[-1].flatten()[source[live]]
    fits = fit_curves(curves[live], density.flatten(1).T[source[live]], low, high, library, min_r2)
    function, good = fits.function.to(edge.device), (fits.r2 >= min_r2).to(edge.device)
    coefficients = fits.coefficients.to(curves)

    constants = torch.where(live, 0, curves.mean(1))
    constants[edge[live][good]] = coefficients[good, 3]
    terms = []
    for number in function[good].unique().tolist():
        own = good & (function == number)
        terms.append(
            Terms(library[number], source[live][own], target[live][own], coefficients[own, :3])
        )
    mask = torch.zeros_like(spread).index_fill_(0, edge[live][~good], 1).view(layer.edge_shape)
    bias = bias + constants.view(layer.edge_shape).sum(-1)
    return SymbolicLayer(layer, terms, bias, _numeric_part(layer, mask))


def _numeric_part(layer: EdgeLayer, mask: Tensor) -> EdgeLayer | None:
    if not mask.any():
        return None
    layer = copy.deepcopy(layer)
    layer.edge_mask, layer.bias = mask, None
    return layer


@torch.no_grad()
def symbolize(
    model: nn.Module,
    x: Data,
    y: Tensor | None = None,
    *,
    library: Iterable[str | Function] | None = None,
    extra: Iterable[Function] = (),
    min_r2: float = 0.95,
) -> nn.Module:
    """A trainable copy of `model` with c f(a x + b) + d on each edge. `model` is left alone.

    Each edge is fitted over the range that x reaches, where x is dense. `library` replaces the
    built-in functions and `extra` adds to them. Dead edges vanish, and edges that nothing fits to
    `min_r2` stay numeric. The copy's `report` names those, and says what accuracy was lost: against
    the model's own outputs, and against y if that is given.
    """
    if not 0 <= min_r2 <= 1:
        raise ValueError(f"min_r2 must be from 0 to 1, got {min_r2}")
    functions, inputs = resolve(library, extra), tracing.layer_inputs(model, x)
    result = copy.deepcopy(model)
    layers = tracing.edge_layers(result)
    new = {
        name: _symbolic_layer(m, inputs.get(name), functions, min_r2).train(m.training)
        for name, m in layers.items()
    }
    swap(result, {layers[name]: layer for name, layer in new.items()})
    result = new.get("", result)

    given = tracing.arguments(x)
    with undisturbed(model), undisturbed(result):
        before, after = model(*given), result(*given)
    if y is not None and y.shape != before.shape:
        raise ValueError(
            f"y must have the output's shape, {tuple(before.shape)}; got {tuple(y.shape)}"
        )
    counts: dict[str, int] = {}
    numeric = []
    for name, layer in new.items():
        for terms in layer.terms.children():
            assert isinstance(terms, Terms)
            counts[terms.function.name] = counts.get(terms.function.name, 0) + len(terms.source)
        if layer.numeric is not None:
            numeric += [
                f"{name}{place}"
                for place in layer.numeric.get_buffer("edge_mask").nonzero().tolist()
            ]
    edges = sum(math.prod(layer.edge_shape) for layer in layers.values())
    result.report = SymbolicReport(  # type: ignore[assignment]
        counts,
        edges - sum(counts.values()) - len(numeric),
        numeric,
        float((after - before).square().mean().sqrt() / before.std(correction=0).clamp(min=1e-30)),
        None
        if y is None
        else (float((before - y).square().mean()), float((after - y).square().mean())),
        tuple(argument[-1:].clone() for argument in given),
    )
    return result
