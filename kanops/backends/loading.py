"""Loads each back end once, and announces each fallback once."""

import warnings
from functools import cache
from importlib import import_module

from kanops.backends.interface import Backend, UnavailableError

# Each module has a `create()`. It is imported on first use, since Triton takes seconds to import.
_MODULES = {
    "cpu": "kanops.backends.cpu.backend",
    "plain": "kanops.backends.eager.backend",
    "gpu": "kanops.backends.gpu.backend",
    "gemm": "kanops.backends.gpu.gemm",
    "triton": "kanops.backends.gpu.triton",
    "cuda": "kanops.backends.gpu.cuda",
}

announced: set[str] = set()


class FallbackWarning(RuntimeWarning):
    """kanops is using a slower back end than it could. Each cause is announced once.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=kanops.FallbackWarning):
        ...     y = kanops.KANLinear(4, 2)(torch.randn(8, 4))  # A fallback would now raise.
    """


def announce(message: str) -> None:
    if message not in announced:
        announced.add(message)
        warnings.warn(f"kanops: {message}", FallbackWarning, stacklevel=3)


@cache
def _backend_or_reason(name: str) -> Backend | str:
    try:
        return import_module(_MODULES[name]).create()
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
