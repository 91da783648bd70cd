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

from kanops.forecast import protocol
from kanops.forecast.presets import Preset
from kanops.forecast.training import Session

RESULTS = Path(__file__).parent / "results" / "accuracy.jsonl"
DATASETS = ("ETTh1", "ETTh2", "ETTm1", "ETTm2", "Weather", "Exchange")
HORIZONS = (96, 192, 336, 720)
ABLATION_HORIZONS = (96, 336)  # CycleKAN's
BASELINES = ("last-value", "seasonal-naive", "linear", "dlinear", "mol")
VOLATILITY_MODELS = ("last-value", "mlp", "rnn", "lstm", "tkan", "mtkan")
M4 = {"M4-Yearly": 6, "M4-Weekly": 13, "M4-Hourly": 48}
HOSTS = ("itransformer", "timemixer")
CAP_SECONDS = 600

# A variant is a model's preset with these settings changed, as `kanops evaluate --set` does.
VARIANTS: dict[str, dict[str, Any]] = {
    "": {},
    "taylor only": {"experts": ["taylor"]},
    "wavelet only": {"experts": ["wavelet"]},
    "no injection": {"inject": False},
    "no TFKAN": {"time_frequency": False},
    "MLP blocks": {"mlp": True},
    "no KAN": {"correction": "none"},
    "MLP": {"correction": "mlp"},
    "mixture head": {"mixture_head": True},
}
ABLATIONS = {
    "rmok": ("taylor only", "wavelet only"),
    "mmk": ("taylor only",),
    "itfkan": ("no injection", "no TFKAN"),
    "timekan": ("MLP blocks",),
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
    some = [(d, h) for d, h in grid if h == 96 or d in ("ETTh1", "ETTh2", "Exchange")]
    yield from (Cell(model, *place) for model in ("itfkan", "timekan") for place in some)
    yield from (Cell(model, *place) for model in ("itfkan", "cyclekan") for place in M4.items())
    yield from (Cell(model, "Volatility", 21) for model in VOLATILITY_MODELS)
    yield from (Cell(model, "ETTh1", 96) for model in ("tkan", "mtkan"))
    for model in (*ABLATIONS, "tkan", "mtkan", "linear", "dlinear", "mol"):
        yield from (Cell(model, "ETTh1", 96, seed) for seed in (1, 2))
        yield from (Cell(model, "ETTh1", 96, 0, variant) for variant in ABLATIONS.get(model, ()))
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
    benchmark = protocol.load_benchmark(cell.dataset, cell.horizon, None, data_dir)
    preset: Preset
    if cell.model in HOSTS:
        from hosts import PRESETS

        preset = PRESETS[cell.model]
    else:
        preset = protocol.preset_for(cell.model, cell.dataset, benchmark)
    preset = preset.changed(**VARIANTS[cell.variant], max_seconds=CAP_SECONDS)
    # Processor time, so that a busy machine changes neither the seconds nor the cap.
    return cell._asdict() | protocol.evaluate(
        benchmark, preset, cell.seed, Session(clock=time.process_time)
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
