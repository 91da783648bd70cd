"""Lets `python -m kanops` run the command."""

import sys

from kanops.cli import main

if __name__ == "__main__":
    sys.exit(main())
