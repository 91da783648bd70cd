"""`kanops explain`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.report.page import write_report


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="model.safetensors")
    parser.add_argument("--out", type=Path, default=Path("report.html"), metavar="FILE")


def run(arguments: Namespace) -> None:
    if arguments.out.resolve() == arguments.model.resolve():
        raise ValueError(f"the report would overwrite {arguments.model}; choose another --out")
    write_report(Forecaster.load(arguments.model), arguments.out)
    print(f"wrote {arguments.out}")
