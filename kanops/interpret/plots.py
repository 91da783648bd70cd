"""Matplotlib figures for notebooks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from kanops.arguments import check_choice
from kanops.interpret import tracing
from kanops.interpret.attribution import expert_loads, input_importance
from kanops.interpret.edge_curves import LayerCurves, layer_curves, strongest_paths
from kanops.interpret.links import products_after
from kanops.interpret.tracing import Data
from kanops.nn.inspection import inspecting
from kanops.symbolic.edge_labels import label_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = Sequence[str] | None

# More than these would be too small to read.
_MOST_LAYERS = 4
_MOST_EDGES = 16
_MOST_PATHS = 4

# In the network view a layer is one unit high, and the figure one unit wide.
_INSET_BOTTOM = 0.25
_INSET_HEIGHT = 0.5
_WIDEST_INSET = 0.2
_FAINTEST_EDGE = 0.15


def _node_position(node: int, count: int) -> float:
    return (node + 0.5) / count


def _draw_network(figure: "Figure", model: nn.Module, x: Data, names: Names) -> None:
    layers = list(layer_curves(model, x).values())[:_MOST_LAYERS]
    products = products_after(model)
    figure.set_size_inches(10, 2.4 * len(layers) + 0.6)
    axes = figure.add_subplot(xlim=(0, 1), ylim=(-0.15, len(layers) + 0.1))
    axes.set_axis_off()
    for level, layer in enumerate(layers):
        outputs, inputs = layer.strength.shape
        # The factors of a product meet in one node.
        owners = list(range(outputs))
        if layer.name in products:
            owners = products[layer.name].owners().tolist()
        _mark_products(axes, level + 1, owners)
        drawn_inputs = _draw_edges(axes, level, layer, owners)
        _draw_nodes(axes, level, inputs)
        _draw_nodes(axes, level + 1, owners[-1] + 1)
        axes.text(0, level + 0.8, layer.name, fontsize=8, color="gray", parse_math=False)
        if level == 0:
            for i in range(inputs) if inputs <= _MOST_EDGES else drawn_inputs:
                label = names[i] if names and len(names) == inputs else f"x{i}"
                axes.text(_node_position(i, inputs), -0.13, label, ha="center", parse_math=False)


def _draw_nodes(axes: "Axes", level: int, count: int) -> None:
    positions = [_node_position(node, count) for node in range(count)]
    axes.scatter(positions, [level] * count, s=min(40, 1500 / count), c="k")


def _mark_products(axes: "Axes", level: int, owners: list[int]) -> None:
    for node in {n for n in owners if owners.count(n) > 1}:
        position = _node_position(node, owners[-1] + 1)
        axes.text(position, level, "×", color="w", ha="center", va="center", zorder=4)
        axes.scatter(position, level, s=120, c="k", zorder=3)


def _draw_edges(axes: "Axes", level: int, layer: LayerCurves, owners: list[int]) -> set[int]:
    """Draws the strongest edges, each through an inset with its curve. Returns their inputs."""
    strength = layer.strength / layer.strength.max().clamp(min=1e-30)
    inputs = strength.shape[1]
    strongest = strength.flatten().argsort(descending=True)[:_MOST_EDGES].tolist()
    edges = sorted((e % inputs, e // inputs) for e in strongest if strength.flatten()[e] > 0)
    heights = [level + h for h in (0, _INSET_BOTTOM, _INSET_BOTTOM + _INSET_HEIGHT, 1)]
    for place, (i, o) in enumerate(edges):
        centre = _node_position(place, len(edges))
        width = min(_WIDEST_INSET, 0.9 / len(edges))
        alpha = _FAINTEST_EDGE + (1 - _FAINTEST_EDGE) * float(strength[o, i])
        start, end = _node_position(i, inputs), _node_position(owners[o], owners[-1] + 1)
        axes.plot([start, centre, centre, end], heights, "k", alpha=alpha, linewidth=1)
        bounds = (centre - width / 2, level + _INSET_BOTTOM, width, _INSET_HEIGHT)
        inset = axes.inset_axes(bounds, transform=axes.transData, xticks=[], yticks=[])
        curve = layer.curve(o, i)
        inset.plot(curve.x, curve.y, alpha=alpha)
    return {i for i, _ in edges}


def _draw_lags(figure: "Figure", model: nn.Module, x: Data, names: Names) -> None:
    scores = input_importance(model, x).cpu()
    if scores.dim() == 1:
        axes = figure.add_subplot(xlabel="input", ylabel="importance")
        axes.bar([_escape(name) for name in names] if names else range(len(scores)), scores)
    else:
        axes = figure.add_subplot(xlabel="steps back", ylabel="importance")
        axes.plot(range(len(scores), 0, -1), scores.flatten(1).mean(1))
        axes.invert_xaxis()


def _draw_experts(figure: "Figure", model: nn.Module, x: Data, names: Names) -> None:
    loads = expert_loads(model, x)
    if not loads:
        raise ValueError("the experts view needs a model with a MixtureOfKAN")
    for place, (name, load) in enumerate(loads.items(), start=1):
        axes = figure.add_subplot(
            1, len(loads), place, xlabel="expert", title=name, xticks=range(load.shape[1])
        )
        image = axes.imshow(load.tolist(), vmin=0, vmax=1, aspect="auto", cmap="Blues")
        if names and len(names) == len(load) and place == 1:
            axes.set_yticks(range(len(load)), [_escape(label) for label in names])
    figure.colorbar(image, label="mean gate")


def _draw_parts(figure: "Figure", model: Any, x: Data, names: Names) -> None:
    if not hasattr(model, "parts"):
        raise ValueError("the parts view needs a model from kanops.models")
    with torch.no_grad(), inspecting(model):
        parts = model.parts(*(argument[-1:] for argument in tracing.as_arguments(x)))
    title = _escape(names[-1]) if names else "last channel"
    axes = figure.add_subplot(xlabel="steps ahead", title=title)
    for name, part in (parts | {"forecast": sum(parts.values())}).items():
        axes.plot(range(1, part.shape[1] + 1), part[0, :, -1].cpu(), label=name)
    axes.legend()


def _draw_paths(figure: "Figure", model: nn.Module, x: Data, names: Names) -> None:
    paths = strongest_paths(model, layer_curves(model, x), _MOST_PATHS)
    figure.set_size_inches(9, 2 * len(paths))
    grid = figure.subplots(len(paths), len(paths[0]), squeeze=False)
    for row, path in zip(grid, paths, strict=True):
        for axes, curve, (text, r2) in zip(row, path, label_curves(path), strict=True):
            axes.plot(curve.x, curve.y)
            title = f"{curve.layer}: {curve.input} → {curve.output}\n{text}  (R² {r2:.2f})"
            axes.set_title(title, fontsize=9)


def _escape(text: str) -> str:
    """Keeps Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


_VIEWS = {
    "network": _draw_network,
    "lags": _draw_lags,
    "experts": _draw_experts,
    "parts": _draw_parts,
    "paths": _draw_paths,
}


def plot(
    model: nn.Module, x: Data, view: str = "network", names: Sequence[str] | None = None
) -> "Figure":
    """Returns a figure of the model on x. `names` labels the inputs or channels.

    "network" draws the first four layers with the curves of their strongest edges; "lags" the
    importance of each input; "experts" where each variable is routed; "parts" the parts of the last
    sample's forecast; "paths" the strongest paths with their formulas.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        view: See above.
        names: One for each input or channel.

    Examples:
        >>> model, x = kanops.KAN([2, 3, 1]), torch.randn(100, 2)
        >>> kanops.interpret.plot(model, x, names=["mass", "speed"]).savefig("network.png")
    """
    check_choice("view", view, _VIEWS)
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(8, 4), layout="constrained")
    pyplot.close(figure)  # A notebook shows the returned figure, and would otherwise show it twice.
    _VIEWS[view](figure, model, x, names)
    return figure
