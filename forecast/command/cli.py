"""The arguments of the `kanops` command. commands.py does the work."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import kanops
from kanops import doctor
from kanops.backends.interface import UnavailableError
from kanops.forecast.command import commands
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.papers import datasets
from kanops.forecast.reading.options import CHOICES


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, got {text!r}")
    return int(text)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, got {text!r}")
    try:
        return name, json.loads({"True": "true", "False": "false"}.get(value, value))
    except json.JSONDecodeError:
        return name, value


def _add_file(parser: argparse.ArgumentParser, **options: Any) -> None:
    parser.add_argument("file", type=Path, help="CSV, text, JSON, a workbook or Parquet", **options)
    add = parser.add_argument_group(
        "reading the file (worked out from it unless given)"
    ).add_argument
    add("--time-column", metavar="NAME", help='or "none" to take the rows as consecutive steps')
    add("--id-column", metavar="NAME", action="append", help="names each row's series (repeatable)")
    add("--table", type=_positive, metavar="N", help="in a file of several, from 1")
    add("--layout", choices=CHOICES["layout"], help="as it stands, or with twelve months across")
    add("--frequency", help="such as 15min, h, D, B, W or MS; rows are grouped into it")
    add("--date-order", choices=CHOICES["date_order"])
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help=". or ,")
    add("--delimiter", help='one character, or "tab"')
    add("--encoding")
    add("--sheet", metavar="NAME")
    add("--header-row", type=int, metavar="LINE", help="from 1; 0 if there is no header")
    add(
        "--missing",
        nargs="*",
        metavar="CODE",
        help="what marks a missing value; with no code, no number does",
    )
    add("--timezone", metavar="ZONE", help="such as Europe/Berlin")
    add("--duplicates", choices=CHOICES["duplicates"], help="how to merge rows of one time")


def _add_training(parser: argparse.ArgumentParser, models: Sequence[str]) -> None:
    add = parser.add_argument
    add(
        "--model",
        default=models[0],
        choices=models,
        metavar="MODEL",
        help=f"{models[0]} (default), {', '.join(models[1:])}",
    )
    add("--lookback", type=_positive, help="steps of history that the model reads")
    add("--seed", type=int, default=0)
    add("--device", default="cpu", help="cpu or cuda")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the model or its training, such as epochs=20",
    )


def _add_levels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--level", type=float, nargs="*", default=[80, 95], help="intervals, in percent"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "kanops", description="Forecast with Kolmogorov-Arnold networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=kanops.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, reports: bool = False) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        if reports:
            sub.add_argument(
                "--json", action="store_true", help="print JSON alone on standard output"
            )
        return sub

    sub = command(commands.forecast)
    sub.add_argument("--horizon", type=_positive, required=True, help="steps to forecast")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR")
    sub.add_argument(
        "--target",
        action="append",
        metavar="NAME",
        help="forecast only this column (repeatable); the others are covariates",
    )
    sub.add_argument(
        "--snapshots", action="store_true", help="keep each epoch's weights for explain"
    )
    sub.add_argument("--country", metavar="CODE", help="learn its public holidays, as US or DE-BY")
    sub.add_argument(
        "--min", type=float, help="least forecast; 0 if the data are never negative, unless =-inf"
    )
    sub.add_argument("--max", type=float, help="greatest forecast")
    _add_training(sub, ["auto", *PRESETS])
    _add_levels(sub)
    _add_file(sub)

    sub = command(commands.predict)
    sub.add_argument("model", type=Path, help="model.safetensors")
    sub.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write forecast.csv and a plot here instead of printing",
    )
    sub.add_argument("--device", default="cpu", help="cpu or cuda")
    _add_levels(sub)
    _add_file(sub, nargs="?")

    sub = command(commands.evaluate, reports=True)
    sub.add_argument("dataset", help=", ".join(datasets.NAMES))
    sub.add_argument("--horizon", type=_positive)
    sub.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="read from here instead of downloading"
    )
    _add_training(sub, list(PRESETS))

    _add_file(command(commands.inspect, reports=True))

    sub = command(commands.explain)
    sub.add_argument("model", type=Path, help="model.safetensors")
    sub.add_argument("--out", type=Path, default=Path("report.html"), metavar="FILE")

    sub = command(commands.drift, reports=True)
    sub.add_argument("--window", type=_positive, help="rows that each KAN is trained on")
    sub.add_argument("--lags", type=_positive, default=2, help="past values that each KAN reads")
    sub.add_argument(
        "--column", action="append", metavar="NAME", help="look only at this one (repeatable)"
    )
    _add_file(sub)

    sub = command(commands.formula, reports=True)
    sub.add_argument("--target", required=True, metavar="NAME", help="the column to explain")
    sub.add_argument(
        "--column", action="append", metavar="NAME", help="use only this input (repeatable)"
    )
    sub.add_argument("--seconds", type=_positive, default=45, help="how long to search")
    sub.add_argument("--seed", type=int, default=0)
    _add_file(sub)

    doctor.add_arguments(command(doctor.doctor))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        return arguments.run(arguments) or 0
    except (ValueError, TypeError, OSError, UnavailableError) as error:
        print(f"kanops: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("kanops: interrupted", file=sys.stderr)
        return 130
