"""Checks of users' arguments. Each error names the argument, what was given and what would do."""

import math
import operator
from collections.abc import Collection
from typing import Any, SupportsIndex


def check_integer(name: str, value: SupportsIndex, least: int = 1, most: float = math.inf) -> int:
    """Returns the value as an `int`."""
    # A test against a protocol takes microseconds, so plain integers are spared it.
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, SupportsIndex)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if not least <= number <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def check_interval(name: str, ends: Any) -> tuple[float, float]:
    """Returns the lower and the upper end."""
    values = [float(end) for end in ends]
    if len(values) != 2 or not -math.inf < values[0] < values[1] < math.inf:
        raise ValueError(f"{name} must be two finite numbers, the lower first; got {ends}")
    return values[0], values[1]


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}")
