"""`kanops inspect`"""

from argparse import ArgumentParser, Namespace

from kanops.cli import flags
from kanops.forecast.reading.reader import read


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_json(parser)
    flags.add_file(parser)


def run(arguments: Namespace) -> None:
    import pandas as pd  # By now `kanops.forecast` has said how to install it, if it is missing.

    summary = read(arguments.file, flags.read_options(arguments)).summary()
    if arguments.json:
        flags.print_json(summary)
        return
    frequency = summary["frequency"] or "none"
    print(
        f"{summary['rows']:,} rows from {summary['start']} to {summary['end']}, "
        f"frequency {frequency}"
    )
    table = pd.DataFrame({"mean": summary["means"], "missing": summary["missing"]})
    print(table.to_string(float_format="{:.6g}".format, max_rows=60))
    print("\n".join(f"note: {note}" for note in summary["notes"]))
