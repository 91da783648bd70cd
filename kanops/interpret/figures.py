"""Matplotlib figures for notebooks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from kanops.interpret import tracing, views
from kanops.interpret.attribution import input_importance
from kanops.interpret.tracing import Data
from kanops.surgery import undisturbed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAYERS, _MOST_EDGES = 4, 16


def _network(figure: "Figure", model: nn.Module, x: Data, names: Sequence[str] | None) -> None:
    layers = list(views.layer_curves(model, x).values())[:_MOST_LAYERS]
    products = views.products_after(model)
    figure.set_size_inches(10, 2.4 * len(layers) + 0.6)
    axes = figure.add_subplot(xlim=(0, 1), ylim=(-0.15, len(layers) + 0.1))
    axes.set_axis_off()
    for level, layer in enumerate(layers):
        strength = layer.strength / layer.strength.max().clamp(min=1e-30)
        outputs, inputs = strength.shape
        top = strength.flatten().argsort(descending=True)[:_MOST_EDGES].tolist()
        edges = sorted((e % inputs, e // inputs) for e in top if strength.flatten()[e] > 0)
        # The factors of a product meet in one node.
        owners = (
            products[layer.name].owners().tolist() if layer.name in products else range(outputs)
        )
        outputs = owners[-1] + 1
        for node in {n for n in owners if owners.count(n) > 1}:
            axes.text(
                (node + 0.5) / outputs,
                level + 1,
                "×",
                color="w",
                ha="center",
                va="center",
                zorder=4,
            )
            axes.scatter((node + 0.5) / outputs, level + 1, 120, "k", zorder=3)
        for place, (i, o) in enumerate(edges):
            centre, half = (place + 0.5) / len(edges), min(0.05, 0.45 / len(edges))
            alpha, curve = 0.15 + 0.85 * float(strength[o, i]), layer.curve(o, i)
            along = [(i + 0.5) / inputs, centre, centre, (owners[o] + 0.5) / outputs]
            axes.plot(along, [level + h for h in (0, 0.35, 0.65, 1)], "k", alpha=alpha, linewidth=1)
            inset = axes.inset_axes(
                (centre - half, level + 0.35, 2 * half, 0.3),
                transform=axes.transData,
                xticks=[],
                yticks=[],
            )
            inset.plot(curve.x, curve.y, alpha=alpha)
        for height, width in ((level, inputs), (level + 1, outputs)):
            axes.scatter(
                [(n + 0.5) / width for n in range(width)],
                [height] * width,
                min(40, 1500 / width),
                "k",
            )
        axes.text(0, level + 0.8, layer.name, fontsize=8, color="gray", parse_math=False)
        for i in {i for i, _ in edges} if level == 0 else ():
            label = names[i] if names and len(names) == inputs else f"x{i}"
            axes.text((i + 0.5) / inputs, -0.13, label, ha="center", parse_math=False)


def _lags(figure: "Figure", model: nn.Module, x: Data, names: Sequence[str] | None) -> None:
    scores = input_importance(model, x).cpu()
    axes = figure.add_subplot(
        xlabel="input" if scores.dim() == 1 else "steps back", ylabel="importance"
    )
    if scores.dim() == 1:
        axes.bar([_plain(n) for n in names] if names else range(len(scores)), scores)
    else:
        axes.plot(range(len(scores), 0, -1), scores.flatten(1).mean(1))
        axes.invert_xaxis()


def _experts(figure: "Figure", model: nn.Module, x: Data, names: Sequence[str] | None) -> None:
    loads = views.expert_loads(model, x)
    if not loads:
        raise ValueError("the experts view needs a model with a MixtureOfKAN")
    for place, (name, load) in enumerate(loads.items(), start=1):
        axes = figure.add_subplot(
            1, len(loads), place, xlabel="expert", title=name, xticks=range(load.shape[1])
        )
        image = axes.imshow(load.tolist(), vmin=0, vmax=1, aspect="auto", cmap="Blues")
        if names and len(names) == len(load) and place == 1:
            axes.set_yticks(range(len(load)), [_plain(n) for n in names])
    figure.colorbar(image, label="mean gate")


def _parts(figure: "Figure", model: Any, x: Data, names: Sequence[str] | None) -> None:
    if not hasattr(model, "parts"):
        raise ValueError("the parts view needs a model from kanops.models")
    with torch.no_grad(), undisturbed(model):
        parts = model.parts(*(argument[-1:] for argument in tracing.arguments(x)))
    axes = figure.add_subplot(
        xlabel="steps ahead", title=_plain(names[-1] if names else "last channel")
    )
    for name, part in (parts | {"forecast": sum(parts.values())}).items():
        axes.plot(range(1, part.shape[1] + 1), part[0, :, -1].cpu(), label=name)
    axes.legend()


def _paths(figure: "Figure", model: nn.Module, x: Data, names: Sequence[str] | None) -> None:
    paths = views.strongest_paths(model, views.layer_curves(model, x), count=4)
    figure.set_size_inches(9, 2 * len(paths))
    grid = figure.subplots(len(paths), len(paths[0]), squeeze=False)
    for row, path in zip(grid, paths, strict=True):
        for axes, curve, (text, r2) in zip(row, path, views.curve_formulas(path), strict=True):
            axes.plot(curve.x, curve.y)
            axes.set_title(
                f"{curve.layer}: {curve.input} → {curve.output}\n{text}  (R² {r2:.2f})", fontsize=9
            )


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


_VIEWS = {"network": _network, "lags": _lags, "experts": _experts, "parts": _parts, "paths": _paths}


def plot(
    model: nn.Module, x: Data, view: str = "network", names: Sequence[str] | None = None
) -> "Figure":
    """A figure of the model on x. `names` labels the inputs or channels.

    "network" draws the first four layers with the curves of their strongest edges; "lags" the
    importance of each input; "experts" where each variable is routed; "parts" the parts of the last
    sample's forecast; "paths" the strongest paths with their formulas.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        view: See above.
        names: One for each input or channel.
    """
    if view not in _VIEWS:
        raise ValueError(f"view must be one of {', '.join(_VIEWS)}; got {view!r}")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(8, 4), layout="constrained")
    pyplot.close(figure)  # a notebook shows the returned figure, and would otherwise show it twice
    _VIEWS[view](figure, model, x, names)
    return figure
