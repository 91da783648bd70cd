"""Replacing a model's edges by formulas."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.backends.checks import check_input
from kanops.interpret import tracing
from kanops.interpret.curvefit import fit_curves
from kanops.interpret.library import Function, resolve
from kanops.interpret.tidy import snapped
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer
from kanops.surgery import swap, undisturbed

_POINTS = 48
_DEAD = 1e-6  # an edge this much flatter than the layer's liveliest is a constant
_NEGLIGIBLE = 1e-4  # of a node's spread
_FREEDOM = 16  # noise moves a fitted curve by about sqrt(this / rows) of the residuals

# A layer's name in `named_modules()`, and then [group,] output and input.
Edge = tuple[str, int, int] | tuple[str, int, int, int]


class Sampled(NamedTuple):
    """A layer's curves at even points over the range that each input reaches."""

    x: Tensor  # (points, [groups,] in)
    values: Tensor  # (points, [groups,] out, in)
    density: Tensor  # like x: the share of the data nearest each point


@torch.no_grad()
def sample_curves(layer: EdgeLayer, rows: Tensor, points: int = _POINTS) -> Sampled:
    layer._require_curves()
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


def checked_edge(layers: dict[str, EdgeLayer], edge: Edge) -> tuple[str, int]:
    """The layer's name, and the edge's place among its flattened edges."""
    name, *place = edge
    if name not in layers:
        raise ValueError(f"there is no kanops layer {name!r}; there are {list(layers)}")
    shape, number = layers[name].edge_shape, 0
    if len(place) != len(shape) or not all(
        0 <= int(n) < size for n, size in zip(place, shape, strict=True)
    ):
        raise ValueError(f"the edges of {name!r} have shape {shape}, so there is no edge {place}")
    for n, size in zip(place, shape, strict=True):
        number = number * size + int(n)
    return str(name), number


def _live(spread: Tensor, noise: Tensor) -> Tensor:
    """All but each node's weakest edges, which together vary less than its noise."""
    ordered, order = spread.sort(-1)
    matters = ordered.square().cumsum(-1).sqrt() > noise
    return matters.gather(-1, order.argsort(-1)) & (spread > _DEAD * spread.max())


def _symbolic_layer(
    layer: EdgeLayer,
    rows: Tensor | None,
    library: list[Function],
    min_r2: float,
    noise_share: float,
    fixed: dict[int, Function | None],
) -> SymbolicLayer:
    bias = layer._offset().detach()
    if rows is None or not len(rows):  # no data reached it, so nothing says what would fit
        if fixed:
            raise ValueError("none of x reaches a layer in which an edge is fixed")
        mask = bias.new_ones(layer.edge_shape) if layer.edge_mask is None else layer.edge_mask
        return SymbolicLayer(layer, [], bias, _numeric_part(layer, mask))
    x, values, density = sample_curves(layer, rows)
    edge = torch.arange(values[0].numel(), device=x.device)
    target = edge // layer.in_features
    source = target // layer.out_features * layer.in_features + edge % layer.in_features
    curves, weights = values.flatten(1).T, (density / density.sum(0)).flatten(1).T[source]
    constants = (weights * curves).sum(1)
    spread = (weights * (curves - constants.unsqueeze(1)).square()).sum(1).sqrt()
    by_node = spread.view(-1, layer.in_features)
    node_noise = noise_share * by_node.norm(dim=1, keepdim=True)
    noise = (node_noise / (by_node > 0).sum(1, keepdim=True).clamp(min=1).sqrt())[target, 0]

    free = _live(by_node, node_noise).flatten()
    free[list(fixed)] = False
    constants[[n for n, function in fixed.items() if function is None]] = 0
    groups = [(edge[free], library, min_r2)]
    groups += [
        (edge[n : n + 1], [function], -math.inf) for n, function in fixed.items() if function
    ]
    terms, mask = [], torch.zeros_like(spread)
    for own, functions, least in groups:
        ends = x[0].flatten()[source[own]], x[-1].flatten()[source[own]]
        fits = fit_curves(curves[own], weights[own], *ends, functions, least, noise=noise[own])
        function, r2, coefficients = (
            fits.function.to(x.device),
            fits.r2.to(x),
            fits.coefficients.to(x),
        )
        good = r2.isfinite() & (r2 + (noise / spread)[own].square().nan_to_num() >= least)
        if least == -math.inf and not good.all():
            raise ValueError(
                f"{functions[0].name} does not fit the edge at all; see interpret.suggest"
            )
        numeric = ~good & (spread > node_noise[target, 0])[own]  # the rest is only noise
        constants[own] = torch.where(good, coefficients[:, 3], constants[own] * ~numeric)
        mask[own] = numeric.to(x)
        for number in function[good].unique().tolist():
            some = good & (function == number)
            terms.append(
                Terms(
                    functions[number], source[own][some], target[own][some], coefficients[some, :3]
                )
            )
    bias = snapped(bias + constants.view(layer.edge_shape).sum(-1), node_noise.view_as(bias) / 2)
    return SymbolicLayer(layer, terms, bias, _numeric_part(layer, mask.view(layer.edge_shape)))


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
    fixed: Mapping[Edge, str | Function] | None = None,
) -> nn.Module:
    """A trainable copy of `model` with c f(a x + b) + d on each edge. `model` is left alone.

    Each edge is fitted over the range that x reaches, where x is dense. Edges that do not matter
    there vanish, a curve that is straight within the noise is a line, and constants snap to
    integers, simple fractions and pi where the error allows. The copy's `report` names the edges
    that stay numeric, and says what accuracy was lost.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        y: The targets, in the output's shape. They tell how much noise there is.
        library: Replaces the built-in functions.
        extra: Adds to them.
        min_r2: An edge that nothing fits this well stays numeric.
        fixed: For edges (layer's name, output, input): the function to use, or "0" for none.
    """
    if not 0 <= min_r2 <= 1:
        raise ValueError(f"min_r2 must be from 0 to 1, got {min_r2}")
    functions, inputs, given = (
        resolve(library, extra),
        tracing.layer_inputs(model, x),
        tracing.arguments(x),
    )
    with undisturbed(model):
        before = model(*given)
    if y is not None and y.shape != before.shape:
        raise ValueError(
            f"y must have the output's shape, {tuple(before.shape)}; got {tuple(y.shape)}"
        )
    noise_share = _NEGLIGIBLE
    if y is not None and before.std(correction=0) > 0:
        residual = float((before - y).square().mean().sqrt() / before.std(correction=0))
        noise_share = min(max(noise_share, residual * math.sqrt(_FREEDOM / len(y))), 0.3)
    result = copy.deepcopy(model)
    layers, known = tracing.edge_layers(result), {f.name: f for f in functions}
    wishes: dict[str, dict[int, Function | None]] = {name: {} for name in layers}
    for edge, wish in (fixed or {}).items():
        name, number = checked_edge(layers, edge)
        wishes[name][number] = None if wish == "0" else resolve([known.get(str(wish), wish)], ())[0]
    new = {
        name: _symbolic_layer(
            m, inputs.get(name), functions, min_r2, noise_share, wishes[name]
        ).train(m.training)
        for name, m in layers.items()
    }
    swap(result, {layers[name]: layer for name, layer in new.items()})
    result = new.get("", result)

    with undisturbed(result):
        after = result(*given)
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
