"""What the report shows, as plain data."""

import copy
import dataclasses
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kanops.forecast.learning.windows import Batch
from kanops.forecast.pipeline.calendar_effects import DAYS_FROM_END, MONTH_SLOTS, CalendarEffects
from kanops.forecast.pipeline.effects import SLOTS_PER_MONTH, Effects
from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.pipeline.panel import Part
from kanops.forecast.pipeline.prediction import Forecast, Predictor
from kanops.forecast.pipeline.storage import State
from kanops.forecast.reading.series import Series
from kanops.interpret import prune
from kanops.interpret.attribution import expert_loads, input_importance
from kanops.interpret.edge_curves import Curve, LayerCurves, layer_curves, strongest_paths
from kanops.models.base import ForecastModel
from kanops.nn.base import EdgeLayer
from kanops.symbolic.edge_labels import label_curves

Stage = dict[str, LayerCurves]  # every layer, at one epoch

PRUNING_THRESHOLD = 0.01

# These bound the size of the page, and the time that it takes to make.
_MOST_SERIES = 40
_MOST_PAST_STEPS = 1500
_SAMPLE_ROWS = 700
_LEAST_SAMPLE_WINDOWS = 16
_IMPORTANCE_PROBES = 8
_EXPLORED_CURVES = 9000  # over all epochs
_EDGES_PER_NODE = 4
_MOST_EPOCHS = 12
_SHOWN_HORIZONS = 4  # The past that is shown is at least so many horizons long.

# The few paths get well-polished formulas, and the explorer's thousands of curves quick ones.
_PATH_FIT_ROUNDS = 6
_EXPLORER_FIT_ROUNDS = 3

# A user's own values keep float32's digits. What is only drawn needs few.
_DATA_DIGITS = 7
_DRAWN_DIGITS = 4


def _round(values: Any, digits: int = _DRAWN_DIGITS) -> list[float | None]:
    """JSON has no NaN, so a value that is not finite becomes None."""
    numbers = np.asarray(values, float).tolist()
    return [float(f"{v:.{digits}g}") if np.isfinite(v) else None for v in numbers]


def _format_times(series: Series, steps: np.ndarray) -> list[Any]:
    times = pd.Series(series.timeline.stamps(steps))
    if times.dtype.kind == "M":
        times = times.dt.strftime("%Y-%m-%d %H:%M:%S")
    return times.tolist()


def _describe_parts(found: Forecast, of_network: dict[str, Tensor]) -> dict[str, Any]:
    place, share = found.place, found.network_share
    parts = {}
    if share:
        for name, values in of_network.items():
            scaled = values[place.rows.start, :, place.channel].double().numpy()
            parts[name] = share * place.scale * scaled
        parts[next(iter(parts))] += share * place.mean
    parts |= {name: values[0] for name, values in found.parts.items()}
    if "smoothing" in parts:  # Its mean is a level too, and would flatten the other parts' lines.
        level = np.full_like(parts["smoothing"], parts["smoothing"].mean())
        parts["smoothing"] = parts["smoothing"] - level
        parts = {"level": parts.pop("level", 0) + level} | parts
    return parts


def _describe_calendar(effects: CalendarEffects) -> list[dict[str, Any]]:
    unit = " (as a share of the usual value)" if effects.unit is None else ""
    scale = effects.unit or 1
    shown = []
    if effects.holidays:
        names = list(effects.holidays)
        shifts, likenesses = zip(*effects.holidays.values(), strict=True)
        shown.append({"name": f"holiday{unit}", "x": names, "y": _round(scale * np.array(shifts))})
        shown.append({"name": "holiday (1 is like a Sunday)", "x": names, "y": _round(likenesses)})
    if effects.month_days:
        days = [f"day {n + 1}" for n in range(MONTH_SLOTS - DAYS_FROM_END)] + [
            "last but two",
            "last but one",
            "last",
        ]
        shown.append(
            {
                "name": f"day of the month{unit}",
                "x": days,
                "y": _round(scale * np.array(effects.month_days)),
            }
        )
    return [chart | {"kind": "bar"} for chart in shown]


def _describe_effects(effects: Effects) -> list[dict[str, Any]]:
    shown = [
        {"name": name, "x": _round(knots, 6), "y": _round(values), "kind": "scatter"}
        for name, (knots, values) in effects.curves.items()
    ]
    if effects.holidays:
        names, values = zip(*effects.holidays.items(), strict=True)
        shown.append({"name": "holiday", "x": list(names), "y": _round(values), "kind": "bar"})
    if effects.calendar:
        shown += _describe_calendar(effects.calendar)
    if effects.yearly:
        months = _round(1 + np.arange(len(effects.yearly)) / SLOTS_PER_MONTH)
        shown.append({"name": "month", "x": months, "y": _round(effects.yearly), "kind": "scatter"})
    return shown


def _describe_series(predictor: Predictor, lags: Tensor) -> list[dict[str, Any]]:
    state, network = predictor.state, predictor.state.network
    latest = predictor.panel.latest(network.lookback)[:_MOST_SERIES]
    with torch.no_grad():
        of_network = network.parts(latest.x, latest.start)
    history = state.history
    past_steps = min(max(_SHOWN_HORIZONS * network.horizon, network.lookback), _MOST_PAST_STEPS)
    shown = []
    for found, steps, places in islice(predictor.latest((80, 95)), _MOST_SERIES):
        name = found.place.name
        values = history.values[name][: steps[0] - history.first_steps[name]]
        rows = np.arange(len(values))[-past_steps:]
        future = {"forecast": found.centre} | {
            f"forecast-{side}-{level}": end
            for level, ends in found.ends.items()
            for side, end in zip(("lo", "hi"), ends, strict=True)
        }
        parts = _describe_parts(found, of_network)
        shown.append(
            {
                "name": name,
                "past": {
                    "t": _format_times(history, history.first_steps[name] + rows),
                    "y": _round(values[rows], _DATA_DIGITS),
                },
                "future": {"t": _format_times(history, steps)}
                | {column: _round(own[0, places], _DATA_DIGITS) for column, own in future.items()},
                "parts": [[part, _round(own[places], _DATA_DIGITS)] for part, own in parts.items()],
                "effects": _describe_effects(predictor.prepared.effects.get(name, Effects())),
                "lags": _round(lags[:, found.place.channel]),
            }
        )
    return shown


class _Drawing:
    """Turns curves into what the page draws, with the model's names for inputs and outputs."""

    def __init__(self, network: ForecastModel) -> None:
        self.inputs, self.last_layers = network._labels()

    def _edge(self, curve: Curve, formula: str, r2: float) -> dict[str, Any]:
        names = next((v for k, v in self.inputs.items() if curve.layer.startswith(k)), None)
        edge = {"input": curve.input, "x": _round(curve.x[[0, -1]]), "y": _round(curve.y, 3)}
        edge |= {"formula": formula, "r2": round(r2, 3)}
        return edge | ({"source": names[curve.input]} if names else {})

    def edges(self, curves: list[Curve], rounds: int) -> Iterator[dict[str, Any]]:
        fits = label_curves(curves, rounds)
        return (self._edge(curve, *fit) for curve, fit in zip(curves, fits, strict=True))

    def target(self, curve: Curve) -> str:
        ahead = curve.layer.startswith(tuple(self.last_layers))
        return f"step {curve.output + 1} ahead" if ahead else f"node {curve.output}"


def _describe_paths(network: ForecastModel, curves: Stage) -> list[list[dict[str, Any]]]:
    paths = strongest_paths(network, curves)
    drawing = _Drawing(network)
    drawn = drawing.edges([curve for path in paths for curve in path], _PATH_FIT_ROUNDS)
    return [
        [next(drawn) | {"layer": c.layer, "target": drawing.target(c)} for c in p] for p in paths
    ]


def _snapshot_curves(state: State, epoch: int, sample: Batch) -> Stage:
    network = copy.deepcopy(state.network)
    for layer in network.modules():
        if isinstance(layer, EdgeLayer):  # Pruning may have come later than this epoch.
            layer.edge_mask = None
    network.load_state_dict(state.snapshots[epoch])
    return layer_curves(network, (sample.x, sample.start))


def _strongest(strength: Tensor, count: int) -> list[int]:
    return sorted(strength.argsort(descending=True)[:count].tolist())


def _describe_explorer(state: State, sample: Batch, final: Stage) -> dict[str, Any]:
    """Follows the strongest edges into each layer's strongest nodes, through the epochs."""
    count = len(state.snapshots)
    epochs = np.linspace(0, count - 1, min(count, _MOST_EPOCHS)).round().astype(int).tolist()
    stages = [_snapshot_curves(state, epoch, sample) for epoch in epochs] or [final]
    layers = [c for name, c in stages[-1].items() if all(name in stage for stage in stages)]
    nodes = max(1, _EXPLORED_CURVES // (len(stages) * max(len(layers), 1) * _EDGES_PER_NODE))
    shown = []
    curves = []
    for layer in layers:
        outputs = _strongest(layer.strength.sum(1), nodes)
        edges = {o: _strongest(layer.strength[o], _EDGES_PER_NODE) for o in outputs}
        curves += [s[layer.name].curve(o, i) for o in edges for s in stages for i in edges[o]]
        shown.append((layer, edges))
    drawn = _Drawing(state.network).edges(curves, _EXPLORER_FIT_ROUNDS)
    described = [
        {
            "name": layer.name,
            "inputs": layer.strength.shape[1],
            "nodes": {o: [[next(drawn) for _ in edges[o]] for _ in stages] for o in edges},
        }
        for layer, edges in shown
    ]
    return {"epochs": epochs, "validation": _round(state.validation), "layers": described}


def _describe_mixtures(network: ForecastModel, sample: Batch) -> list[dict[str, Any]]:
    described = []
    for name, loads in expert_loads(network, (sample.x, sample.start)).items():
        experts = network.get_submodule(f"{name}.experts").children()
        kinds = [type(expert).__name__.removesuffix("KANLinear") or "Spline" for expert in experts]
        described.append({"name": name, "kinds": kinds, "loads": [_round(row, 2) for row in loads]})
    return described


def gather(forecaster: Forecaster) -> dict[str, Any]:
    # The report looks at a few windows, many times over, and draws from host memory.
    network = copy.deepcopy(forecaster.network).cpu()
    state = dataclasses.replace(forecaster._state, network=network)
    predictor = Predictor(state, state.history)
    panel = predictor.panel
    windows = panel.windows(network.lookback, Part.TRAIN, Part.VALIDATION, Part.BACKTEST)
    if not len(windows):
        windows = panel.latest(network.lookback)
    sample = windows.thinned(max(_LEAST_SAMPLE_WINDOWS, _SAMPLE_ROWS // network.channels))[:]
    names_its_channels = network.channels > 1 or state.layout.joint
    x = (sample.x, sample.start)
    content = {
        "model": type(network).__name__,
        "lookback": network.lookback,
        "horizon": network.horizon,
        "targets": len(state.layout.targets),
        "verdict": state.verdict,
        "notes": state.history.notes,
        "backtest": state.backtest[:_MOST_SERIES],
        "series": _describe_series(predictor, input_importance(network, x, _IMPORTANCE_PROBES)),
        "variables": state.layout.blocks()[0] if names_its_channels else ["all series"],
        "experts": _describe_mixtures(network, sample),
    }
    if any(isinstance(module, EdgeLayer) for module in network.modules()):
        curves = layer_curves(network, x)
        content["pruning"] = prune(copy.deepcopy(network), x, PRUNING_THRESHOLD).rows
        content["paths"] = _describe_paths(network, curves)
        content["explorer"] = _describe_explorer(state, sample, curves)
    return content
