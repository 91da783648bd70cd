"""What the report shows, as plain data."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kanops.forecast.forecaster import Forecaster
from kanops.forecast.panel import Panel, Part
from kanops.forecast.storage import State
from kanops.forecast.windows import Batch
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


def _times(times: pd.Series) -> list[Any]:
    return (
        times.dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
        if times.dtype.kind == "M"
        else times.tolist()
    )


def _series(forecaster: Forecaster, panel: Panel, lags: Tensor) -> list[dict[str, Any]]:
    state, network = forecaster._state, forecaster.network
    table, latest = forecaster.predict(), panel.latest(network.lookback)[:_MOST_SERIES]
    with torch.no_grad():
        parts = {
            name: panel.by_series(p) for name, p in network.parts(latest.x, latest.start).items()
        }
    history = state.history.tail(min(max(4 * network.horizon, network.lookback), 1500)).frame()
    shown = []
    for name in state.layout.targets[:_MOST_SERIES]:
        row, label = state.layout.names.index(name), state.history.ids[name]
        past, future = (frame[frame["unique_id"] == label] for frame in (history, table))
        own = {part: values[row] * state.layout.scale[row] for part, values in parts.items()}
        own[next(iter(own))] += state.layout.mean[row]
        shown.append(
            {
                "name": name,
                "past": {"t": _times(past["ds"]), "y": _short(past["y"], 7)},
                "future": {"t": _times(future["ds"])}
                | {c: _short(future[c], 7) for c in list(future)[2:]},
                "parts": [[part, _short(values, 7)] for part, values in own.items()],
                "lags": _short(lags[:, row if state.layout.joint else 0]),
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
    panel = forecaster._panel(state.history, state.layout, network.lookback)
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
        "series": _series(forecaster, panel, input_importance(network, x, probes=8)),
        "variables": state.layout.names if state.layout.joint else ["all series"],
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
