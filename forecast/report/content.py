"""What the report shows, as plain data."""

import copy
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Batch
from kanops.forecast.pipeline.effects import Effects
from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.pipeline.outlook import Forecast, Outlook
from kanops.forecast.pipeline.panel import Part
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series
from kanops.interpret import prune, views
from kanops.interpret.attribution import input_importance
from kanops.models.base import ForecastModel
from kanops.nn.base import EdgeLayer

Stage = dict[str, views.LayerCurves]  # every layer, at one epoch

PRUNING_THRESHOLD = 0.01
_MOST_SERIES = 40
_SAMPLE_ROWS = 700
_EXPLORED_CURVES = 9000  # over all epochs: bounds the size of the page and the time to make it
_EDGES_PER_NODE = 4
_MOST_EPOCHS = 12


def _short(values: Any, digits: int = 4) -> list[float | None]:
    return [
        float(f"{v:.{digits}g}") if np.isfinite(v) else None
        for v in np.asarray(values, float).tolist()
    ]


def _times(series: Series, steps: np.ndarray) -> list[Any]:
    times = pd.Series(series.timeline.stamps(steps))
    return (
        times.dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
        if times.dtype.kind == "M"
        else times.tolist()
    )


def _parts(found: Forecast, of_network: dict[str, Tensor]) -> dict[str, Any]:
    place, share = found.place, found.network_share
    parts = {
        name: share * place.scale * values[place.rows.start, :, place.channel].double().numpy()
        for name, values in of_network.items()
        if share
    }
    if parts:
        parts[next(iter(parts))] += share * place.mean
    return parts | {name: values[0] for name, values in found.parts.items()}


def _effects(effects: Effects) -> list[dict[str, Any]]:
    shown = [
        {"name": name, "x": _short(knots, 6), "y": _short(values), "kind": "scatter"}
        for name, (knots, values) in effects.curves.items()
    ]
    if effects.holidays:
        names, values = zip(*effects.holidays.items(), strict=True)
        shown.append({"name": "holiday", "x": list(names), "y": _short(values), "kind": "bar"})
    if effects.yearly:
        months = _short(1 + np.arange(len(effects.yearly)) / 31)
        shown.append({"name": "month", "x": months, "y": _short(effects.yearly), "kind": "scatter"})
    return shown


def _series(outlook: Outlook, lags: Tensor) -> list[dict[str, Any]]:
    state, network = outlook.state, outlook.state.network
    latest = outlook.panel.latest(network.lookback)[:_MOST_SERIES]
    with torch.no_grad():
        of_network = network.parts(latest.x, latest.start)
    history, shown = state.history, []
    for found, steps, places in islice(outlook.latest((80, 95)), _MOST_SERIES):
        name = found.place.name
        values = history.values[name][: steps[0] - history.first_steps[name]]
        rows = np.arange(len(values))[-min(max(4 * network.horizon, network.lookback), 1500) :]
        future = {"forecast": found.centre} | {
            f"forecast-{side}-{level}": end
            for level, ends in found.ends.items()
            for side, end in zip(("lo", "hi"), ends, strict=True)
        }
        parts = _parts(found, of_network)
        shown.append(
            {
                "name": name,
                "past": {
                    "t": _times(history, history.first_steps[name] + rows),
                    "y": _short(values[rows], 7),
                },
                "future": {"t": _times(history, steps)}
                | {column: _short(own[0, places], 7) for column, own in future.items()},
                "parts": [[part, _short(own[places], 7)] for part, own in parts.items()],
                "effects": _effects(outlook.prepared.effects.get(name, Effects())),
                "lags": _short(lags[:, found.place.channel]),
            }
        )
    return shown


class _Drawing:
    """Turns curves into what the page draws, with the model's names for inputs and outputs."""

    def __init__(self, network: ForecastModel) -> None:
        self.inputs, self.last_layers = network._labels()

    def _edge(self, curve: views.Curve, formula: str, r2: float) -> dict[str, Any]:
        names = next((v for k, v in self.inputs.items() if curve.layer.startswith(k)), None)
        edge = {"input": curve.input, "x": _short(curve.x[[0, -1]]), "y": _short(curve.y, 3)}
        edge |= {"formula": formula, "r2": round(r2, 3)}
        return edge | ({"source": names[curve.input]} if names else {})

    def edges(self, curves: list[views.Curve], rounds: int) -> Iterator[dict[str, Any]]:
        fits = views.curve_formulas(curves, rounds)
        return (self._edge(curve, *fit) for curve, fit in zip(curves, fits, strict=True))

    def target(self, curve: views.Curve) -> str:
        ahead = curve.layer.startswith(tuple(self.last_layers))
        return f"step {curve.output + 1} ahead" if ahead else f"node {curve.output}"


def _paths(network: ForecastModel, curves: Stage) -> list[list[dict[str, Any]]]:
    paths, drawing = views.strongest_paths(network, curves), _Drawing(network)
    drawn = drawing.edges([curve for path in paths for curve in path], rounds=6)
    return [
        [next(drawn) | {"layer": c.layer, "target": drawing.target(c)} for c in p] for p in paths
    ]


def _snapshot_curves(state: State, epoch: int, sample: Batch) -> Stage:
    network = copy.deepcopy(state.network)
    for layer in network.modules():
        if isinstance(layer, EdgeLayer):  # pruning may have come later than this epoch
            layer.edge_mask = None
    network.load_state_dict(state.snapshots[epoch])
    return views.layer_curves(network, (sample.x, sample.start))


def _strongest(strength: Tensor, count: int) -> list[int]:
    return sorted(strength.argsort(descending=True)[:count].tolist())


def _explorer(state: State, sample: Batch, final: Stage) -> dict[str, Any]:
    """The strongest edges into each layer's strongest nodes, through the epochs."""
    count = len(state.snapshots)
    epochs = np.linspace(0, count - 1, min(count, _MOST_EPOCHS)).round().astype(int).tolist()
    stages = [_snapshot_curves(state, epoch, sample) for epoch in epochs] or [final]
    layers = [c for name, c in stages[-1].items() if all(name in stage for stage in stages)]
    nodes = max(1, _EXPLORED_CURVES // (len(stages) * max(len(layers), 1) * _EDGES_PER_NODE))
    shown, curves = [], []
    for layer in layers:
        outputs = _strongest(layer.strength.sum(1), nodes)
        edges = {o: _strongest(layer.strength[o], _EDGES_PER_NODE) for o in outputs}
        curves += [s[layer.name].curve(o, i) for o in edges for s in stages for i in edges[o]]
        shown.append((layer, edges))
    drawn = _Drawing(state.network).edges(curves, rounds=3)
    described = [
        {
            "name": layer.name,
            "inputs": layer.strength.shape[1],
            "nodes": {o: [[next(drawn) for _ in edges[o]] for _ in stages] for o in edges},
        }
        for layer, edges in shown
    ]
    return {"epochs": epochs, "validation": _short(state.validation), "layers": described}


def gather(forecaster: Forecaster) -> dict[str, Any]:
    state, network = forecaster._state, forecaster.network
    outlook = Outlook(state, state.history)
    panel = outlook.panel
    windows = panel.windows(network.lookback, Part.TRAIN, Part.VALIDATION, Part.BACKTEST)
    sample = (windows if len(windows) else panel.latest(network.lookback)).thinned(
        max(16, _SAMPLE_ROWS // network.channels)
    )[:]
    x = (sample.x, sample.start)
    content = {
        "model": type(network).__name__,
        "lookback": network.lookback,
        "horizon": network.horizon,
        "targets": len(state.layout.targets),
        "verdict": state.verdict,
        "notes": state.history.notes,
        "backtest": state.backtest[:_MOST_SERIES],
        "series": _series(outlook, input_importance(network, x, probes=8)),
        "variables": state.layout.blocks()[0]
        if network.channels > 1 or state.layout.joint
        else ["all series"],
        "experts": [
            {
                "name": name,
                "kinds": [
                    type(e).__name__.removesuffix("KANLinear") or "Spline"
                    for e in network.get_submodule(f"{name}.experts").children()
                ],
                "loads": [_short(row, 2) for row in load],
            }
            for name, load in views.expert_loads(network, x).items()
        ],
    }
    if any(isinstance(module, EdgeLayer) for module in network.modules()):
        curves = views.layer_curves(network, x)
        content["pruning"] = prune(copy.deepcopy(network), x, PRUNING_THRESHOLD).rows
        content["paths"] = _paths(network, curves)
        content["explorer"] = _explorer(state, sample, curves)
    return content
