"""`kanops forecast`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from kanops.cli import flags
from kanops.cli.forecast_files import refuse_overwriting, write_forecast
from kanops.cli.torchrun import process_group
from kanops.forecast.learning.distributed import is_main_process
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.pipeline.conformal_intervals import check_levels
from kanops.forecast.pipeline.fit_pipeline import remove_checkpoints
from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.reading.reader import read


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--horizon", type=flags.positive_integer, required=True, help="steps to forecast")
    add("--out", type=Path, required=True, metavar="DIR")
    add(
        "--target",
        action="append",
        metavar="NAME",
        help="forecast only this column (repeatable); the others are covariates",
    )
    add("--snapshots", action="store_true", help="keep each epoch's weights for explain")
    add("--country", metavar="CODE", help="learn its public holidays, as US or DE-BY")
    add("--min", type=float, help="least forecast; 0 if the data are never negative, unless =-inf")
    add("--max", type=float, help="greatest forecast")
    flags.add_training(parser, ["auto", *PRESETS])
    flags.add_levels(parser)
    flags.add_file(parser)


def run(arguments: Namespace) -> None:
    out = arguments.out
    levels = check_levels(arguments.level)
    series = read(arguments.file, flags.read_options(arguments))
    refuse_overwriting(out, arguments.file)
    out.mkdir(parents=True, exist_ok=True)
    with process_group(arguments.device) as device:
        forecaster = Forecaster(
            arguments.horizon,
            arguments.model,
            arguments.lookback,
            arguments.seed,
            settings=dict(arguments.set),
            device=device,
            country=arguments.country,
            bounds=(arguments.min, arguments.max),
        )
        forecaster.fit(series, arguments.target, checkpoints=out, snapshots=arguments.snapshots)
        if not is_main_process():
            return
    forecaster.save(out / "model.safetensors")
    write_forecast(out, forecaster, series, forecaster.predict(level=levels))
    remove_checkpoints(out)
    print(forecaster.backtest().to_string(index=False, float_format="{:.4g}".format, max_rows=30))
    print(f"wrote forecast.csv, forecast.png and model.safetensors to {out}")
