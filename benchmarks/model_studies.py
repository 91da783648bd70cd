"""What each part of a trained forecaster contributes, on ETTh1 at 96. Each returns table rows."""

import copy
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from forecast_studies import Table
from published import ITFKAN_PRESERVED

from kanops import interpret
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import protocol
from kanops.models.itfkan import PRUNING_THRESHOLD

# The parameters to zero, by how their names end.
SWITCHES = {
    "rmok": {f"expert {n}": (f"experts.{n}.weight",) for n in range(4)},
    "mmk": {
        "the blocks' mixtures": tuple(
            f"blocks.{b}.mixture.experts.{n}.weight" for b in range(2) for n in range(4)
        ),
        "the first block's linear skip": ("skip.weight",),
    },
    "itfkan": {
        "Taylor coefficients": ("first.weight", "second.weight", "kan.kan.weight"),
        "trend injection": ("trend_kan.injected.weight",),
        "seasonal injection": ("seasonal_kan.injected.weight",),
        "trend KAN": ("trend_kan.second.gain",),
        "seasonal KAN": ("seasonal_kan.second.gain",),
        "time-frequency KAN": ("tf_kan.kan.gain",),
    },
    "timekan": {"splines": ("spline_weight",), "linear skip": ("head_skip.weight",)},
    "timekan, no skip": {"splines": ("spline_weight",), "SiLU branches": ("base_weight",)},
    "tkan": {"splines": ("spline_weight",), "SiLU branches": ("base_weight",)},
    "mtkan": {"splines": ("spline_weight",), "SiLU branches": ("base_weight",)},
}


@cache
def _trained(label: str, data_dir: Path | None) -> tuple[Any, Any]:
    name, _, variant = label.partition(", ")
    benchmark = protocol.load_benchmark("ETTh1", 96, None, data_dir)
    chosen = protocol.preset_for(name, "ETTh1", benchmark)
    chosen = chosen.changed(skip=False) if variant else chosen
    return fit(chosen, benchmark.task, 0, Session()).model.eval(), benchmark


@torch.no_grad()
def _error(model: Callable[..., torch.Tensor], benchmark: Any) -> str:
    batch = benchmark.test.thinned(400)[:]
    return f"{(model(batch.x, batch.start) - batch.y).square().mean():.3f}".removeprefix("0")


def _switched_off(label: str, data_dir: Path | None) -> Iterator[str]:
    model, benchmark = _trained(label, data_dir)
    for part, endings in SWITCHES[label].items():
        changed = copy.deepcopy(model)
        found = [p for name, p in changed.named_parameters() if name.endswith(endings)]
        assert found, f"{label} has no {endings}"
        for parameter in found:
            parameter.data.zero_()
        yield f"{part} {_error(changed, benchmark)}"


def parts_off(data_dir: Path | None) -> Table:
    return [
        {
            "Model": f"`{label}`",
            "Whole": _error(*_trained(label, data_dir)),
            "With a part zeroed": "; ".join(_switched_off(label, data_dir)),
        }
        for label in SWITCHES
    ]


def itfkan_pruning(data_dir: Path | None) -> Table:
    whole, benchmark = _trained("itfkan", data_dir)
    model, x = copy.deepcopy(whole), benchmark.task.train.thinned(64)[:].x
    kept = {
        r.layer: r for r in interpret.prune(model, x, PRUNING_THRESHOLD, score="coefficients").rows
    }
    rows: Table = [
        {"Layer": f"`{n}`", "Edges": f"{kept[n].total:,}", "Kept": f"{kept[n].preserved:,}"}
        | {"In the paper": f"{theirs:,}"}
        for n, theirs in ITFKAN_PRESERVED.items()
    ]
    stages = (whole, model, interpret.symbolize(model, x))
    errors = " → ".join(_error(stage, benchmark) for stage in stages)
    return [
        *rows,
        {
            "Layer": "MSE: trained, pruned, symbolised",
            "Edges": "",
            "Kept": errors,
            "In the paper": "",
        },
    ]


STUDIES = (parts_off, itfkan_pruning)
