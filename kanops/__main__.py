"""The `kanops` command. `kanops doctor` works without the forecast extra."""

import sys


def main() -> int:
    try:
        from kanops.forecast import cli
    except ModuleNotFoundError as error:
        if sys.argv[1:] == ["doctor"]:
            from kanops.doctor import examine

            return 0 if examine() else 1
        print(f"kanops: {error}", file=sys.stderr)
        return 2
    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
