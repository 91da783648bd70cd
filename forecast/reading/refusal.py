"""Refusing a file: the cause, how it was understood so far, and only flags that were tried."""

import re
import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from kanops.forecast.reading.options import ReadOptions

# Each trial reads the file again. One flag may lead to a second refusal, and that to a third.
_MOST_TRIALS = 16
_MOST_ROUNDS = 3
_MOST_LISTED_NOTES = 10
_HINT_AT_A_FLAG = re.compile(r" \(--[^()]*\)")


class Remedy(NamedTuple):
    """Options that might settle a refusal."""

    options: dict[str, Any]
    condition: str = ""  # when they are the right ones, as in "if the rows are sales"


class Refusal(ValueError):
    """Its text names the cause and no flag. The reader adds the remedies that work."""

    def __init__(self, cause: str, *remedies: Remedy) -> None:
        super().__init__(cause)
        self.remedies = remedies


def _format_flags(options: dict[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        words += map(str, value if isinstance(value, tuple) else [value])
    return shlex.join(words)


class _Trials:
    def __init__(self, read: Callable[[ReadOptions], object], options: ReadOptions) -> None:
        self.read = read
        self.options = options
        self.left = _MOST_TRIALS

    def complete(self, changes: dict[str, Any], rounds: int) -> dict[str, Any] | None:
        """Returns the changes with any others that they need, or None if they do not work."""
        changed = replace(self.options, **changes)
        if changed == self.options or not rounds or not self.left:
            return None
        self.left -= 1
        try:
            self.read(changed)
        except ValueError as error:
            for remedy in getattr(error, "remedies", ()):
                more = changes | remedy.options
                if more != changes and (found := self.complete(more, rounds - 1)):
                    return found
            return None
        return changes


def explain(
    error: ValueError,
    understood: list[str],
    read: Callable[[ReadOptions], object],
    options: ReadOptions,
) -> str:
    """Returns the whole message. `read` tries the source again with other options."""
    trials = _Trials(read, options)
    ways: dict[str, str] = {}
    for remedy in getattr(error, "remedies", ()):
        if changes := trials.complete(remedy.options, _MOST_ROUNDS):
            ways.setdefault(_format_flags(changes), remedy.condition)
    lines = [str(error)]
    if ways:
        lines.append("It can be read with:")
        lines += [f"  {flags}  {condition}".rstrip() for flags, condition in ways.items()]
    if understood:
        lines.append("It was understood so far as:")
        lines += [f"  {_HINT_AT_A_FLAG.sub('', fact)}" for fact in understood[:_MOST_LISTED_NOTES]]
    return "\n".join(lines)
