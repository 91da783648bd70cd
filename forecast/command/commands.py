"""What each subcommand does. Results go to standard output and progress to standard error."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import distributed

from kanops.forecast.drift import detect_drift
from kanops.forecast.files import atomically, csv_text
from kanops.forecast.learning.fitting import usable_device
from kanops.forecast.learning.training import Session, rank_and_size
from kanops.forecast.papers import datasets, protocol
from kanops.forecast.pipeline.forecaster import Forecaster, read_like
from kanops.forecast.pipeline.intervals import checked_levels
from kanops.forecast.reading.options import ReadOptions
from kanops.forecast.reading.reader import read, read_numbers
from kanops.forecast.reading.series import Series
from kanops.interpret import discover


def _options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{f.name: getattr(arguments, f.name) for f in fields(ReadOptions)})


def _read(arguments: Namespace) -> Series:
    return read(arguments.file, _options(arguments))


def _print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


@contextmanager
def _ranks(device: str) -> Iterator[str]:
    """Under torchrun, joins the other processes. Yields this one's device."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    on_gpu = usable_device(device).type == "cuda"
    if on_gpu:
        device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield device
    finally:
        distributed.destroy_process_group()


def _write_forecast(
    folder: Path, history: Series, table: pd.DataFrame, source: Path | None
) -> None:
    from kanops.forecast.command.plotting import save_plot  # matplotlib takes a second to import

    _refuse_overwriting(folder, source)
    with atomically(folder / "forecast.csv") as partial:
        partial.write_bytes(csv_text(table).encode())
    save_plot(history.tail(4 * len(table) + 60).frame(), table, folder / "forecast.png")


def _labelled(forecaster: Forecaster, series: Series) -> Series:
    """With the ids that its forecasts have."""
    preparation = forecaster._state.preparation
    return series if preparation is None else preparation.roles.labelled(series)


def _refuse_overwriting(folder: Path, source: Path | None) -> None:
    if source and source.resolve() == (folder / "forecast.csv").resolve():
        raise ValueError(f"the forecast would overwrite {source}; choose another --out")


def forecast(arguments: Namespace) -> None:
    """Fit a model to a file, and write forecast.csv, forecast.png and model.safetensors."""
    out, levels, series = arguments.out, checked_levels(arguments.level), _read(arguments)
    _refuse_overwriting(out, arguments.file)
    out.mkdir(parents=True, exist_ok=True)
    with _ranks(arguments.device) as device:
        sizes = (arguments.horizon, arguments.model, arguments.lookback, arguments.seed)
        forecaster = Forecaster(
            *sizes,
            settings=dict(arguments.set),
            device=device,
            country=arguments.country,
            bounds=(arguments.min, arguments.max),
        )
        forecaster.fit(series, arguments.target, checkpoints=out, snapshots=arguments.snapshots)
        if rank_and_size()[0] > 0:
            return
    forecaster.save(out / "model.safetensors")
    _write_forecast(
        out, _labelled(forecaster, series), forecaster.predict(level=levels), arguments.file
    )
    for stage in ("backtest", "final"):
        for leftover in out.glob(f"*{stage}.checkpoint"):
            if leftover.name == f"{stage}.checkpoint" or leftover.name.startswith("."):
                leftover.unlink()
    print(forecaster.backtest().to_string(index=False, float_format="{:.4g}".format, max_rows=30))
    print(f"wrote forecast.csv, forecast.png and model.safetensors to {out}")


def predict(arguments: Namespace) -> None:
    """Forecast with a saved model, from the newer history in a file if one is given."""
    forecaster = Forecaster.load(arguments.model, device=arguments.device)
    history = forecaster._state.history
    series = (
        None if arguments.file is None else read_like(arguments.file, history, _options(arguments))
    )
    table = forecaster.predict(series, arguments.level)
    if arguments.out:
        _write_forecast(
            arguments.out, _labelled(forecaster, series or history), table, arguments.file
        )
        print(f"wrote forecast.csv and forecast.png to {arguments.out}")
    else:
        sys.stdout.write(csv_text(table))


def evaluate(arguments: Namespace) -> None:
    """Train a model on a benchmark data set, and score it by the papers' protocol."""
    name = datasets.canonical(arguments.dataset)
    benchmark = protocol.load_benchmark(
        name, arguments.horizon, arguments.lookback, arguments.data_dir
    )
    chosen = protocol.preset_for(arguments.model, name, benchmark, dict(arguments.set))
    with _ranks(arguments.device) as device:
        result = protocol.evaluate(
            benchmark, chosen, arguments.seed, Session(progress=True), device
        )
        if rank_and_size()[0] > 0:
            return
    if arguments.json:
        _print_json({"dataset": name, "model": arguments.model} | result)
        return
    scores = [
        f"{key} {result[key]:.3f}"
        for key in ("mse", "mae", "smape", "mase", "owa")
        if key in result
    ]
    print(
        f"{name}, {arguments.model}, horizon {result['horizon']}: {', '.join(scores)} on "
        f"{result['windows']:,} windows in {result['seconds']} s"
    )


def inspect(arguments: Namespace) -> None:
    """Show how a file is read."""
    summary = _read(arguments).summary()
    if arguments.json:
        _print_json(summary)
        return
    print(
        f"{summary['rows']:,} rows from {summary['start']} to {summary['end']}, frequency "
        f"{summary['frequency'] or 'none'}"
    )
    table = pd.DataFrame({"mean": summary["means"], "missing": summary["missing"]})
    print(table.to_string(float_format="{:.6g}".format, max_rows=60))
    print(*(f"note: {note}" for note in summary["notes"]), sep="\n")


def explain(arguments: Namespace) -> None:
    """Write an interactive report on a saved model."""
    from kanops.forecast.report.page import write_report

    if arguments.out.resolve() == arguments.model.resolve():
        raise ValueError(f"the report would overwrite {arguments.model}; choose another --out")
    write_report(Forecaster.load(arguments.model), arguments.out)
    print(f"wrote {arguments.out}")


def drift(arguments: Namespace) -> None:
    """Find where the dynamics of a file's series change."""
    series = _read(arguments)
    for note in series.notes:
        print(f"note: {note}", file=sys.stderr)
    found = detect_drift(series, arguments.window, arguments.lags, columns=arguments.column)
    if arguments.json:
        _print_json(asdict(found))
        return
    rows = pd.Series([0, *found.changes]).to_numpy()
    times = series.timeline.stamps(rows + series.first_steps[next(iter(found.formulas[0]))])
    print(f"{len(found.changes)} changes, with windows of {found.window} rows")
    for row, time, concept in zip(rows, times, found.concepts, strict=True):
        print(f"from row {row} ({time}): concept {concept}")
    for concept, formulas in enumerate(found.formulas):
        for name, text in formulas.items():
            print(f"concept {concept}: {name} = {text}")
    print("x1 is the series one step back, x2 two steps back, and so on")


def formula(arguments: Namespace) -> None:
    """Find a short formula for one column of a table, in terms of the others."""
    notes: list[str] = []
    table, target = read_numbers(arguments.file, _options(arguments), notes), arguments.target
    inputs = list(dict.fromkeys(arguments.column or table))
    for name in (target, *inputs):
        if name not in table:
            raise ValueError(f"{name!r} is not among the columns of numbers, {list(table)}")
    inputs = [name for name in inputs if name != target]
    if not inputs:
        raise ValueError(f"there is no column of numbers to explain {target!r} with")
    rows = table[[*inputs, target]].dropna()
    if gaps := len(table) - len(rows):
        notes.append(f"left out {gaps} row{'s' * (gaps > 1)} with a missing value")
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    found = discover(rows[inputs], rows[target], seconds=arguments.seconds, seed=arguments.seed)
    others = [
        {"formula": str(c.expression), "error": c.error, "size": c.size} for c in found.candidates
    ]
    if arguments.json:
        best = {
            "formula": str(found[0]),
            "error": min(found.errors or ()),
            "fits": bool(found.fits),
        }
        _print_json(best | {"candidates": others})
        return
    print(f"{target} = {found[0]}" if found.fits else f"no formula fits {target} well")
    print("candidates, with their error on held-out rows as a share of the target's spread:")
    for row in others:
        print(f"{row['error']:9.3%}  size {row['size']:<4g} {row['formula']}")
