"""`kanops formula`. Of the forecasting package, it loads only the reader."""

from argparse import ArgumentParser, Namespace
from typing import Any

from kanops.cli import flags
from kanops.forecast.reading.reader import read_numbers
from kanops.symbolic.discovery import discover


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    add = parser.add_argument
    add("--target", required=True, metavar="NAME", help="the column to explain")
    add("--column", action="append", metavar="NAME", help="use only this input (repeatable)")
    add("--sigma", metavar="NAME", help="the column with the target's standard errors")
    add("--seconds", type=flags.positive_integer, default=45, help="how long to search")
    add("--seed", type=int, default=0)
    flags.add_file(parser)


def _read_columns(arguments: Namespace) -> tuple[Any, Any, Any]:
    """Returns the inputs, the target, and its standard errors or None."""
    notes: list[str] = []
    table = read_numbers(arguments.file, flags.read_options(arguments), notes)
    target = arguments.target
    inputs = list(dict.fromkeys(arguments.column or table))
    measured = [target] if arguments.sigma is None else [target, arguments.sigma]
    for name in (*measured, *inputs):
        if name not in table:
            raise ValueError(f"{name!r} is not among the columns of numbers, {list(table)}")
    inputs = [name for name in inputs if name not in measured]
    if not inputs:
        raise ValueError(f"there is no column of numbers to explain {target!r} with")
    complete = table[[*inputs, *measured]].dropna()
    if gaps := len(table) - len(complete):
        notes.append(f"left out {gaps} {'row' if gaps == 1 else 'rows'} with a missing value")
    flags.print_notes(notes)
    sigma = None if arguments.sigma is None else complete[arguments.sigma]
    return complete[inputs], complete[target], sigma


def run(arguments: Namespace) -> None:
    x, y, sigma = _read_columns(arguments)
    found = discover(x, y, sigma=sigma, seconds=arguments.seconds, seed=arguments.seed)
    assert found.errors is not None
    if arguments.json:
        candidates = [
            {"formula": str(c.expression), "error": c.error, "size": c.size}
            for c in found.candidates
        ]
        best = {"formula": str(found[0]), "error": found.errors[0], "fits": bool(found.fits)}
        flags.print_json(best | {"noise": found.noise, "candidates": candidates})
        return
    if found.fits:
        print(f"{arguments.target} = {found[0]}")
    else:
        print(f"no formula fits {arguments.target} well")
    print("candidates, with their error on held-out rows as a share of the target's spread:")
    for candidate in found.candidates:
        print(f"{candidate.error:9.3%}  size {candidate.size:<4g} {candidate.expression}")
