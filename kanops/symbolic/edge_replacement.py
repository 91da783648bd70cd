"""`symbolize`: replacing a model's edges by formulas."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kanops.conversion.accelerated import Accelerated
from kanops.conversion.replace import replace_modules
from kanops.interpret import tracing
from kanops.interpret.edge_curves import sample_curves
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.symbolic.edge_fitting import fit_curves
from kanops.symbolic.layers import SymbolicLayer, Terms
from kanops.symbolic.library import Function, resolve
from kanops.symbolic.snapping import snap_within

_DEAD = 1e-6  # An edge this much flatter than the layer's liveliest is a constant.

# Noise moves a fitted curve by about sqrt(_CURVE_FREEDOM / rows) of the residuals. As a share of
# a node's spread, that is taken to lie within these limits.
_CURVE_FREEDOM = 16
_LEAST_NOISE = 1e-4
_MOST_NOISE = 0.3

_MOST_NAMED_EDGES = 12  # So many fit on a line of the report.

# A layer's name in `named_modules()`, and then [group,] output and input.
Edge = tuple[str, int, int] | tuple[str, int, int, int]
# The function that the caller has chosen for each of some flattened edges. None removes the edge.
FixedEdges = dict[int, Function | None]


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
        counts = ", ".join(f"{count} {name}" for name, count in self.functions.items()) or "none"
        lines = [f"formulas: {counts}; dead edges: {self.dead}; numeric edges: {len(self.numeric)}"]
        if self.numeric:
            named = self.numeric[:_MOST_NAMED_EDGES]
            if len(named) < len(self.numeric):
                named.append("...")
            lines.append(f"numeric: {', '.join(named)}")
        lines.append(f"the outputs moved by {self.relative_error:.2%} of their standard deviation")
        if self.mse:
            lines.append(f"MSE went from {self.mse[0]:.4g} to {self.mse[1]:.4g}")
        return "\n".join(lines)


def locate_edge(layers: dict[str, EdgeLayer], edge: Edge) -> tuple[str, int]:
    """Returns the layer's name, and the edge's place among its flattened edges."""
    name, place = edge[0], list(edge[1:])
    if name not in layers:
        raise ValueError(f"there is no kanops layer {name!r}; there are {list(layers)}")
    shape = layers[name].edge_shape
    inside = all(0 <= n < size for n, size in zip(place, shape, strict=False))
    if len(place) != len(shape) or not inside:
        raise ValueError(f"the edges of {name!r} have shape {shape}, so there is no edge {place}")
    number = 0
    for n, size in zip(place, shape, strict=True):
        number = number * size + int(n)
    return name, number


class _LayerFit:
    """One layer's edges on their way to formulas. Tensors here have a value for each flat edge."""

    def __init__(self, layer: EdgeLayer, rows: Tensor, noise_share: float) -> None:
        self.layer = layer
        x, values, density = sample_curves(layer, rows)
        inputs = layer.in_features
        self.edges = torch.arange(values[0].numel(), device=x.device)
        self.target = self.edges // inputs
        self.source = self.target // layer.out_features * inputs + self.edges % inputs
        self.low = x[0].flatten()[self.source]
        self.high = x[-1].flatten()[self.source]
        self.curves = values.flatten(1).T
        self.weights = (density / density.sum(0)).flatten(1).T[self.source]

        # An edge that gets no formula leaves its mean in the bias.
        self.constants = (self.weights * self.curves).sum(1)
        centred = self.curves - self.constants.unsqueeze(1)
        self.spread = (self.weights * centred.square()).sum(1).sqrt()
        by_node = self.spread.view(-1, inputs)
        self.node_noise = noise_share * by_node.norm(dim=1)
        # A node's noise is shared among the edges that move at all.
        self.noise = (self.node_noise / (by_node > 0).sum(1).clamp(min=1).sqrt())[self.target]

        self.terms: list[Terms] = []
        self.is_numeric = torch.zeros_like(self.spread)

    def live_edges(self) -> Tensor:
        """Marks all but each node's weakest edges, which together vary less than its noise."""
        spread = self.spread.view(-1, self.layer.in_features)
        ordered, order = spread.sort(-1)
        matters = ordered.square().cumsum(-1).sqrt() > self.node_noise.unsqueeze(1)
        return (matters.gather(-1, order.argsort(-1)) & (spread > _DEAD * spread.max())).flatten()

    def fit(self, edges: Tensor, library: list[Function], min_r2: float) -> Tensor:
        """Gives formulas to those of the edges that have a good one, and says which did."""
        curves, noise, spread = self.curves[edges], self.noise[edges], self.spread[edges]
        ends = (self.low[edges], self.high[edges])
        fits = fit_curves(curves, self.weights[edges], *ends, library, min_r2, noise=noise)
        chosen = fits.function.to(curves.device)
        coefficients = fits.coefficients.to(curves)
        r2 = fits.r2.to(curves)
        is_good = r2.isfinite() & (r2 + (noise / spread).square().nan_to_num() >= min_r2)

        # An edge with no good formula stays numeric, unless it is only noise.
        is_numeric = ~is_good & (spread > self.node_noise[self.target[edges]])
        self.is_numeric[edges] = is_numeric.to(curves)
        self.constants[edges[is_numeric]] = 0
        self.constants[edges[is_good]] = coefficients[is_good, 3]
        for number in chosen[is_good].unique().tolist():
            own = is_good & (chosen == number)
            ends = (self.source[edges[own]], self.target[edges[own]])
            self.terms.append(Terms(library[number], *ends, coefficients[own, :3]))
        return is_good

    def to_layer(self) -> SymbolicLayer:
        layer = self.layer
        bias = layer._offset().detach() + self.constants.view(layer.edge_shape).sum(-1)
        bias = snap_within(bias, self.node_noise.view_as(bias) / 2)
        numeric = _numeric_part(layer, self.is_numeric.view(layer.edge_shape))
        return SymbolicLayer(layer, self.terms, bias, numeric)


def _symbolize_layer(
    layer: EdgeLayer,
    rows: Tensor | None,
    library: list[Function],
    min_r2: float,
    noise_share: float,
    fixed: FixedEdges,
) -> SymbolicLayer:
    if rows is None or not len(rows):  # No data reached it, so nothing says what would fit.
        if fixed:
            raise ValueError("none of x reaches a layer in which an edge is fixed")
        bias = layer._offset().detach()
        mask = bias.new_ones(layer.edge_shape) if layer.edge_mask is None else layer.edge_mask
        return SymbolicLayer(layer, [], bias, _numeric_part(layer, mask))

    fit = _LayerFit(layer, rows, noise_share)
    is_free = fit.live_edges()
    is_free[list(fixed)] = False
    fit.fit(fit.edges[is_free], library, min_r2)
    for number, function in fixed.items():
        if function is None:
            fit.constants[number] = 0
        elif not fit.fit(fit.edges[number : number + 1], [function], -math.inf).all():
            raise ValueError(f"{function.name} does not fit the edge at all; see interpret.suggest")
    return fit.to_layer()


def _numeric_part(layer: EdgeLayer, mask: Tensor) -> EdgeLayer | None:
    if not mask.any():
        return None
    layer = copy.deepcopy(layer)
    layer.edge_mask = mask
    layer._fold_mask()
    layer.bias = None
    return layer


def check_targets(y: Tensor, outputs: Tensor) -> Tensor:
    """Returns them in the outputs' shape. As in `fit`, one output may come as (rows,)."""
    if outputs.shape not in (y.shape, (*y.shape, 1)):
        raise ValueError(
            f"y must have the output's shape, {tuple(outputs.shape)}; got {tuple(y.shape)}"
        )
    return y.reshape(outputs.shape)


def _estimate_noise(outputs: Tensor, y: Tensor | None) -> float:
    """Returns how far a learned curve may be from the truth, as a share of its node's spread."""
    if y is None:
        return _LEAST_NOISE
    spread = outputs.std(correction=0)
    if not spread > 0:
        return _LEAST_NOISE
    residual = float((outputs - y).square().mean().sqrt() / spread)
    return min(max(_LEAST_NOISE, residual * math.sqrt(_CURVE_FREEDOM / len(y))), _MOST_NOISE)


def _resolve_fixed(
    fixed: Mapping[Edge, str | Function], layers: dict[str, EdgeLayer], library: list[Function]
) -> dict[str, FixedEdges]:
    by_name = {function.name: function for function in library}
    by_layer: dict[str, FixedEdges] = {name: {} for name in layers}
    for edge, wish in fixed.items():
        name, number = locate_edge(layers, edge)
        if wish == "0":
            by_layer[name][number] = None
        else:
            (by_layer[name][number],) = resolve([by_name.get(str(wish), wish)], ())
    return by_layer


def _build_report(
    layers: dict[str, SymbolicLayer],
    given: tuple[Tensor, ...],
    before: Tensor,
    after: Tensor,
    y: Tensor | None,
) -> SymbolicReport:
    counts: Counter[str] = Counter()
    numeric = []
    edge_count = 0
    for name, layer in layers.items():
        edge_count += layer.bias.numel() * layer.in_features
        for terms in layer.term_groups():
            counts[terms.function.name] += len(terms.source)
        if (mask := layer.numeric_mask()) is not None:
            numeric += [f"{name}{place}" for place in mask.nonzero().tolist()]
    change = (after - before).square().mean().sqrt() / before.std(correction=0).clamp(min=1e-30)
    mse = None
    if y is not None:
        mse = (float((before - y).square().mean()), float((after - y).square().mean()))
    return SymbolicReport(
        functions=dict(counts),
        dead=edge_count - counts.total() - len(numeric),
        numeric=numeric,
        relative_error=float(change),
        mse=mse,
        example=tuple(argument[-1:].clone() for argument in given),
    )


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
    """Returns a trainable copy of `model` with c f(a x + b) + d on each edge.

    Each edge is fitted over the range that x reaches, where x is dense. Edges that do not matter
    there vanish, a curve that is straight within the noise is a line, and constants snap to
    integers, simple fractions and pi where the error allows. The copy's `report` names the edges
    that stay numeric, and says what accuracy was lost.

    Args:
        model: Any module that holds kanops layers. It is left alone.
        x: Its input, or a tuple of its arguments.
        y: The targets, in the output's shape. They tell how much noise there is.
        library: Replaces the built-in functions.
        extra: Adds to them.
        min_r2: An edge that nothing fits this well stays numeric.
        fixed: For edges (layer's name, output, input): the function to use, or "0" for none.

    Examples:
        >>> model, x = kanops.KAN([1, 1]), torch.rand(200, 1) * 2 - 1
        >>> _ = kanops.fit(model, x, x**2, progress=False)
        >>> kanops.interpret.symbolize(model, x).report.functions
        {'x^2': 1}
    """
    if not 0 <= min_r2 <= 1:
        raise ValueError(f"min_r2 must be from 0 to 1, got {min_r2}")
    functions = resolve(library, extra)
    inputs = tracing.layer_inputs(model, x)
    given = tracing.as_arguments(x)
    with inspecting(model):
        before = model(*given)
    y = None if y is None else check_targets(y, before)
    noise_share = _estimate_noise(before, y)

    result = copy.deepcopy(model)
    for module in result.modules():
        if isinstance(module, Accelerated):  # Its host's forward would know nothing of formulas.
            module._leave_host()
    layers = tracing.edge_layers(result)
    fixed_edges = _resolve_fixed(fixed or {}, layers, functions)
    symbolic = {}
    for name, layer in layers.items():
        rows = inputs.get(name)
        new = _symbolize_layer(layer, rows, functions, min_r2, noise_share, fixed_edges[name])
        symbolic[name] = new.train(layer.training)
    replace_modules(result, {layers[name]: layer for name, layer in symbolic.items()})
    result = symbolic.get("", result)  # The model may be one bare layer.

    with inspecting(result):
        after = result(*given)
    result.report = _build_report(symbolic, given, before, after, y)  # type: ignore[assignment]
    return result
