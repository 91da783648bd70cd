"""`kanops drift`"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

import numpy as np

from kanops.cli import flags
from kanops.forecast.drift import detect_drift
from kanops.forecast.reading.reader import read


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    add = parser.add_argument
    add("--window", type=flags.positive_integer, help="rows that each KAN is trained on")
    add("--lags", type=flags.positive_integer, default=2, help="past values that each KAN reads")
    add("--column", action="append", metavar="NAME", help="look only at this one (repeatable)")
    flags.add_file(parser)


def run(arguments: Namespace) -> None:
    series = read(arguments.file, flags.read_options(arguments))
    flags.print_notes(series.notes)
    found = detect_drift(series, arguments.window, arguments.lags, columns=arguments.column)
    if arguments.json:
        flags.print_json(asdict(found))
        return
    rows = np.array([0, *found.changes])
    first_step = series.first_steps[next(iter(found.formulas[0]))]
    times = series.timeline.stamps(first_step + rows)
    print(f"{len(found.changes)} changes, with windows of {found.window} rows")
    for row, time, concept in zip(rows, times, found.concepts, strict=True):
        print(f"from row {row} ({time}): concept {concept}")
    for concept, formulas in enumerate(found.formulas):
        for name, text in formulas.items():
            print(f"concept {concept}: {name} = {text}")
    print("x1 is the series one step back, x2 two steps back, and so on")
