"""`kanops evaluate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from kanops.cli import flags
from kanops.cli.torchrun import process_group
from kanops.forecast.learning.distributed import is_main_process
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import datasets, protocol

_METRICS = ("mse", "mae", "smape", "mase", "owa")


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    parser.add_argument("dataset", help=", ".join(datasets.NAMES))
    parser.add_argument("--horizon", type=flags.positive_integer)
    parser.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="read from here instead of downloading"
    )
    flags.add_training(parser, list(PRESETS))


def run(arguments: Namespace) -> None:
    name = datasets.canonical(arguments.dataset)
    benchmark = protocol.load_benchmark(
        name, arguments.horizon, arguments.lookback, arguments.data_dir
    )
    preset = protocol.preset_for(arguments.model, name, benchmark, dict(arguments.set))
    with process_group(arguments.device) as device:
        session = Session(progress=True)
        result = protocol.evaluate(benchmark, preset, arguments.seed, session, device)
        if not is_main_process():
            return
    if arguments.json:
        flags.print_json({"dataset": name, "model": arguments.model} | result)
        return
    scores = ", ".join(f"{key} {result[key]:.3f}" for key in _METRICS if key in result)
    print(
        f"{name}, {arguments.model}, horizon {result['horizon']}: {scores} on "
        f"{result['windows']:,} windows in {result['seconds']} s"
    )
