"""The `kanops` command. Results go to standard output, and progress to standard error.

Each command is a module here, with `add_arguments(parser)` and `run(arguments)`. Only the one that
is asked for is imported, so `kanops doctor` needs no extra.
"""

import argparse
import sys
from collections.abc import Collection, Sequence
from importlib import import_module

import kanops
from kanops.backends.interface import UnavailableError

COMMANDS = {
    "forecast": "Fit a model to a file; write forecast.csv, forecast.png and model.safetensors.",
    "predict": "Forecast with a saved model, from the newer history in a file if one is given.",
    "evaluate": "Train a model on a benchmark data set, and score it by the papers' protocol.",
    "inspect": "Show how a file is read.",
    "explain": "Write an interactive report on a saved model.",
    "drift": "Find where the dynamics of a file's series change.",
    "formula": "Find a short formula for one column of a table, in terms of the others.",
    "doctor": "List the back ends, and check each against the reference.",
}

_USAGE_ERROR = 2  # This is argparse's own exit status.
_INTERRUPTED = 130  # This is a shell's, for Ctrl-C.


def build_parser(loaded: Collection[str] = COMMANDS) -> argparse.ArgumentParser:
    """Lists every command, and gives the `loaded` ones their arguments."""
    parser = argparse.ArgumentParser(
        "kanops", description="Forecast with Kolmogorov-Arnold networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=kanops.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # `kanops doctor` has always taken flags that are cut short.
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=name == "doctor"
        )
        if name in loaded:
            command = import_module(f"kanops.cli.{name}")
            command.add_arguments(subparser)
            subparser.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        arguments = build_parser(loaded=argv[:1]).parse_args(argv)
        return arguments.run(arguments) or 0
    except (ValueError, TypeError, OSError, UnavailableError, ModuleNotFoundError) as error:
        print(f"kanops: {error}", file=sys.stderr)
        return _USAGE_ERROR
    except KeyboardInterrupt:
        print("kanops: interrupted", file=sys.stderr)
        return _INTERRUPTED
