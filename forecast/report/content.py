"""What the report shows, as plain data."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kanops.forecast.forecaster import Forecaster
from kanops.forecast.panel import Panel, Part
from kanops.forecast.windows import Batch
from kanops.interpret import prune, views
from kanops.interpret.attribution import input_importance
from kanops.models.base import ForecastModel
from kanops.nn.base import EdgeLayer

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


def _curve(curve: views.Curve, fit: tuple[str, float]) -> dict[str, Any]:
    ends = _short(curve.x[[0, -1]])
    return {
        "input": curve.input,
        "x": ends,
        "y": _short(curve.y, 3),
        "formula": fit[0],
        "r2": round(fit[1], 3),
    }


def _paths(
    network: ForecastModel, curves: dict[str, views.LayerCurves]
) -> list[list[dict[str, Any]]]:
    paths = views.strongest_paths(network, curves)
    fits = iter(views.curve_formulas([curve for path in paths for curve in path]))
    return [
        [_curve(c, next(fits)) | {"layer": c.layer, "output": c.output} for c in path]
        for path in paths
    ]


def _explorer(
    forecaster: Forecaster, sample: Batch, final: dict[str, views.LayerCurves]
) -> dict[str, Any]:
    """The strongest edges into each layer's strongest nodes, through the epochs."""
    state = forecaster._state
    epochs = np.unique(
        np.linspace(0, len(state.snapshots) - 1, min(len(state.snapshots), _MOST_EPOCHS))
        .round()
        .astype(int)
    ).tolist()
    stages = [] if epochs else [final]
    for epoch in epochs:
        network = copy.deepcopy(state.network)
        for layer in network.modules():
            if isinstance(layer, EdgeLayer):  # pruning may have come later than this epoch
                layer.edge_mask = None
        network.load_state_dict(state.snapshots[epoch])
        stages.append(views.layer_curves(network, (sample.x, sample.start)))
    last = {
        name: curves
        for name, curves in stages[-1].items()
        if all(name in stage for stage in stages)
    }
    nodes = max(1, _EXPLORED_CURVES // (len(stages) * max(len(last), 1) * _EDGES_PER_NODE))
    edges = {
        name: {
            o: sorted(layer.strength[o].argsort(descending=True)[:_EDGES_PER_NODE].tolist())
            for o in sorted(layer.strength.sum(1).argsort(descending=True)[:nodes].tolist())
        }
        for name, layer in last.items()
    }
    chosen = [
        stage[name].curve(o, i)
        for name, own in edges.items()
        for o, inputs in own.items()
        for stage in stages
        for i in inputs
    ]
    drawn = iter(map(_curve, chosen, views.curve_formulas(chosen, rounds=3)))
    layers = [
        {
            "name": name,
            "outputs": len(last[name].strength),
            "inputs": last[name].strength.shape[1],
            "nodes": {
                o: [[next(drawn) for _ in inputs] for _ in stages] for o, inputs in own.items()
            },
        }
        for name, own in edges.items()
    ]
    return {"epochs": epochs, "validation": _short(state.validation), "layers": layers}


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
        content["explorer"] = _explorer(forecaster, sample, curves)
    return content
