"""`kanops predict`"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from kanops.cli import flags
from kanops.cli.forecast_files import refuse_overwriting, write_forecast
from kanops.forecast.files import csv_text
from kanops.forecast.pipeline.forecaster import Forecaster, read_like


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="model.safetensors")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write forecast.csv and a plot here instead of printing",
    )
    flags.add_device(parser)
    flags.add_levels(parser)
    flags.add_file(parser, nargs="?")


def run(arguments: Namespace) -> None:
    forecaster = Forecaster.load(arguments.model, device=arguments.device)
    history = forecaster._state.history
    newer = None
    if arguments.file is not None:
        newer = read_like(arguments.file, history, flags.read_options(arguments))
    table = forecaster.predict(newer, arguments.level)
    if arguments.out is None:
        sys.stdout.write(csv_text(table))
        return
    refuse_overwriting(arguments.out, arguments.file)
    write_forecast(arguments.out, forecaster, newer or history, table)
    print(f"wrote forecast.csv and forecast.png to {arguments.out}")
