"""Which code a stored result was measured on."""

import subprocess
from functools import cache
from pathlib import Path


@cache
def commit() -> str:
    """The checkout's commit, with "+" if the installed folders have changed since."""

    def git(*arguments: str) -> str:
        root = Path(__file__).parents[1]
        return subprocess.check_output(["git", "-C", root, *arguments], text=True).strip()

    try:
        edits = git("status", "--porcelain", "csrc", "kanops", "models", "forecast")
        return git("rev-parse", "--short", "HEAD") + "+" * bool(edits)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
