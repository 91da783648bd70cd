"""The `kanops` command. `kanops doctor` works without the forecast extra."""

import argparse
import sys

from kanops import doctor


def main() -> int:
    if sys.argv[1:2] == ["doctor"]:
        parser = argparse.ArgumentParser("kanops doctor", description=doctor.doctor.__doc__)
        doctor.add_arguments(parser)
        return doctor.doctor(parser.parse_args(sys.argv[2:]))
    try:
        from kanops.forecast.command import cli
    except ModuleNotFoundError as error:
        print(f"kanops: {error}", file=sys.stderr)
        return 2
    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
