"""The flags that several commands share."""

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from kanops.forecast.reading.options import CHOICES, ReadOptions


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"must be a whole number from 1, got {text!r}")
    return int(text)


def _parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"must be NAME=VALUE, got {text!r}")
    try:
        return name, json.loads({"True": "true", "False": "false"}.get(value, value))
    except json.JSONDecodeError:
        return name, value


def add_file(parser: ArgumentParser, **options: Any) -> None:
    """Adds the file, and a flag for each field of `ReadOptions`."""
    parser.add_argument("file", type=Path, help="CSV, text, JSON, a workbook or Parquet", **options)
    group = parser.add_argument_group("reading the file (worked out from it unless given)")
    add = group.add_argument
    add("--time-column", metavar="NAME", help='or "none" to take the rows as consecutive steps')
    add("--id-column", metavar="NAME", action="append", help="names each row's series (repeatable)")
    add("--table", type=positive_integer, metavar="N", help="in a file of several, from 1")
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


def read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{f.name: getattr(arguments, f.name) for f in fields(ReadOptions)})


def add_training(parser: ArgumentParser, models: Sequence[str]) -> None:
    """The first of the models is the default."""
    parser.add_argument(
        "--model",
        default=models[0],
        choices=models,
        metavar="MODEL",
        help=f"{models[0]} (default), {', '.join(models[1:])}",
    )
    parser.add_argument(
        "--lookback", type=positive_integer, help="steps of history that the model reads"
    )
    parser.add_argument("--seed", type=int, default=0)
    add_device(parser)
    parser.add_argument(
        "--set",
        type=_parse_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the model or its training, such as epochs=20",
    )


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu or cuda")


def add_levels(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--level", type=float, nargs="*", default=[80, 95], help="intervals, in percent"
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
