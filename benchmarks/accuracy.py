"""Trains the cells of docs/accuracy.md.

    python benchmarks/accuracy.py --data-dir DIR [--only REGEX] [--list]

Each result is appended to results/accuracy.jsonl as it comes, with its settings, seed and seconds,
and cells already there are skipped. A cell runs on one thread, so start one process for each core:
they share the work.
"""

import argparse
import fcntl
import json
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from provenance import commit

from kanops.forecast.learning.presets import Preset
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import protocol

RESULTS = Path(__file__).parent / "results" / "accuracy.jsonl"
DATASETS = ("ETTh1", "ETTh2", "ETTm1", "ETTm2", "Weather", "Exchange")
HORIZONS = (96, 192, 336, 720)
ABLATION_HORIZONS = (96, 336)  # CycleKAN's
BASELINES = ("last-value", "seasonal-naive", "linear", "dlinear", "mol")
M4 = {"M4-Yearly": 6, "M4-Weekly": 13, "M4-Hourly": 48}
HOSTS = ("itransformer", "timemixer")
CAP_SECONDS = 600
MODULES = (1, 2, 3, 4, 5)  # TimeKAN's Table 2
PAPER_WIDTHS = {"ETTh1": 32, "ETTh2": 64}  # iTFKAN's Table 4
MLP_CELLS = (("Exchange", 96), ("Exchange", 336), ("Exchange", 720), ("ETTm1", 192), ("ETTm2", 192))
FIGURE_3 = ("one KAN layer", "+ mixture", "+ RevIN", "+ depth", "+ blocks", "", "+ look-back 192")
VOLATILITY = (
    *((model, "") for model in ("last-value", "rnn", "lstm", "mlp", "tkan")),
    ("tkan", "fixed grids"),
    *(("mlp", f"T-KAN's {what}") for what in ("width", "size")),
    ("mtkan", ""),
    *(("mlp", f"MT-KAN's {what}") for what in ("width", "size")),
)

# A variant is a model's preset with these settings changed, as `kanops evaluate --set` does.
VARIANTS: dict[str, dict[str, Any]] = {
    "": {},
    "taylor only": {"experts": ["taylor"]},
    "wavelet only": {"experts": ["wavelet"]},
    "no trend injection": {"inject": "seasonal"},
    "no seasonal injection": {"inject": "trend"},
    "no TFKAN": {"time_frequency": False},
    "FreqKAN": {"time_frequency": "frequency"},
    "the paper's penalty": {"sparse": False, "sparsity_weight": 0.01},
    "the paper's width": {},  # from PAPER_WIDTHS
    "no skip": {"skip": False},
    "MLPs of equal size": {"mlp": "equal"},
    **{
        f"{n} modules": {"patch_sizes": [48, 24, 12, 4, 1][-n:], "modules_per_block": n}
        for n in MODULES
    },
    "one KAN layer": {"hidden": [], "experts": ["taylor"], "revin": False, "warmup_epochs": 0},
    "+ mixture": {"hidden": [], "revin": False, "warmup_epochs": 0},
    "+ RevIN": {"hidden": [], "warmup_epochs": 0},
    "+ depth": {"residual": False, "warmup_epochs": 0},
    "+ blocks": {"warmup_epochs": 0},
    "+ look-back 192": {},
    "fixed grids": {"grid_epochs": 0},
    "T-KAN's width": {"hidden": 5},
    "T-KAN's size": {"hidden": 40},
    "MT-KAN's width": {"hidden": 5, "group": 5},
    "MT-KAN's size": {"hidden": 40, "group": 5},
    "no KAN": {"correction": "none"},
    "MLP": {"correction": "mlp"},
    "mixture head": {"mixture_head": True},
}
ABLATIONS = {
    "rmok": ("taylor only", "wavelet only"),
    "mmk": ("taylor only",),
    "itfkan": (
        "no trend injection",
        "no seasonal injection",
        "no TFKAN",
        "FreqKAN",
        "the paper's penalty",
    ),
    "timekan": ("no skip", "MLPs of equal size"),
}


class Cell(NamedTuple):
    model: str
    dataset: str
    horizon: int
    seed: int = 0
    variant: str = ""

    def __str__(self) -> str:
        return " ".join(map(str, self)).strip()


def cells() -> Iterator[Cell]:
    grid = [(dataset, horizon) for dataset in DATASETS for horizon in HORIZONS]
    yield from (Cell(model, *place) for model in (*BASELINES, "rmok", "mmk") for place in grid)
    yield from (Cell("mmk", "ETTh1", 96, 0, variant) for variant in FIGURE_3)
    yield from (Cell(model, *place) for model in ("itfkan", "timekan") for place in grid)
    yield from (Cell(model, *place) for model in ("itfkan", "cyclekan") for place in M4.items())
    yield from (Cell(model, "Volatility", 21, 0, variant) for model, variant in VOLATILITY)
    yield from (Cell(model, "ETTh1", 96) for model in ("tkan", "mtkan"))
    for model in (*ABLATIONS, "linear", "dlinear", "mol"):
        yield from (Cell(model, "ETTh1", 96, seed) for seed in (1, 2))
        yield from (Cell(model, "ETTh1", 96, 0, variant) for variant in ABLATIONS.get(model, ()))
    yield from (Cell("itfkan", dataset, 96, 0, "the paper's width") for dataset in PAPER_WIDTHS)
    yield from (Cell("timekan", *place, 0, "MLPs of equal size") for place in MLP_CELLS)
    yield from (Cell("timekan", "Exchange", 96, 0, f"{n} modules") for n in MODULES)
    yield from (Cell("cyclekan", *place, seed) for seed in range(3) for place in grid)
    yield from (
        Cell("cyclekan", dataset, horizon, 0, variant)
        for variant in ("no KAN", "MLP")
        for dataset in DATASETS
        for horizon in ABLATION_HORIZONS
    )
    yield from (
        Cell(host, "ETTh1", 96, 0, variant) for host in HOSTS for variant in ("", "mixture head")
    )


def stored() -> dict[Cell, dict[str, Any]]:
    lines = RESULTS.read_text().splitlines() if RESULTS.exists() else []
    return {Cell(*(row[f] for f in Cell._fields)): row for row in map(json.loads, lines)}


def run(cell: Cell, data_dir: Path | None) -> dict[str, Any]:
    lookback = 192 if cell.variant == "+ look-back 192" else None
    benchmark = protocol.load_benchmark(cell.dataset, cell.horizon, lookback, data_dir)
    preset: Preset
    if cell.model in HOSTS:
        from hosts import PRESETS

        preset = PRESETS[cell.model]
    else:
        preset = protocol.preset_for(cell.model, cell.dataset, benchmark)
    preset = preset.changed(**VARIANTS[cell.variant], max_seconds=CAP_SECONDS)
    if cell.variant == "the paper's width":
        preset = preset.changed(width=PAPER_WIDTHS[cell.dataset])
    # Processor time, so that a busy machine changes neither the seconds nor the cap.
    return (
        cell._asdict()
        | {"commit": commit()}
        | protocol.evaluate(benchmark, preset, cell.seed, Session(clock=time.process_time))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument(
        "--only", default="", help='matched against "model dataset horizon seed variant"'
    )
    parser.add_argument("--list", action="store_true", help="print the cells still to train")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    RESULTS.parent.mkdir(exist_ok=True)
    with Path(tempfile.gettempdir(), "kanops-accuracy.lock").open("a") as claims:
        for number, cell in enumerate(cells()):
            if not re.search(arguments.only, str(cell)) or cell in stored():
                continue
            if arguments.list:
                print(cell)
                continue
            try:
                fcntl.lockf(claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, number)
            except OSError:
                continue  # another process has it
            result = run(cell, arguments.data_dir)
            with RESULTS.open("a") as file:
                file.write(json.dumps(result) + "\n")
            print(f"{cell}: {result['seconds']} s", flush=True)


if __name__ == "__main__":
    main()
