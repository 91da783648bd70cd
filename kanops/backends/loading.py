"""Loads each back end once, and announces each fallback once."""

import warnings
from functools import cache
from importlib import import_module

from kanops.backends.interface import Backend, UnavailableError

announced: set[str] = set()


class FallbackWarning(RuntimeWarning):
    """kanops is using a slower back end than it could. Each cause is announced once."""


def announce(message: str) -> None:
    if message not in announced:
        announced.add(message)
        warnings.warn(f"kanops: {message}", FallbackWarning, stacklevel=3)


@cache
def _backend_or_reason(name: str) -> Backend | str:
    try:
        return import_module(f"kanops.backends.{name}").create()
    except UnavailableError as error:
        return str(error)


def load(name: str) -> Backend:
    """Raises UnavailableError, with the reason, if the back end cannot run here."""
    found = _backend_or_reason(name)
    if isinstance(found, str):
        raise UnavailableError(found)
    return found


def load_or_announce(name: str) -> Backend | None:
    found = _backend_or_reason(name)
    if not isinstance(found, str):
        return found
    announce(f"the {name} back end is unavailable ({found}); using a slower one")
    return None
