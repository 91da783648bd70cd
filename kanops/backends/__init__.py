"""Chooses the back end for a call, by device, dtype and shape."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from kanops.backends.interface import Backend, UnavailableError
from kanops.backends.selfcheck import find_fault
from kanops.edges import KIND_NAMES, Edges, Experts, Kind

NAMES = ("reference", "cpu", "triton", "cuda")

# From here on, FMAs on the few live bases should beat tensor cores on all of them. An estimate:
# see docs/gpu.md.
_FINE_GRID_BASES = 16


class FallbackWarning(RuntimeWarning):
    """kanops is using a slower back end than it could. Each cause is announced once."""


class _Choice(threading.local):
    name: str | None = None


_choice = _Choice()
_ENVIRONMENT = os.environ.get("KANOPS_BACKEND") or None
_announced: set[str] = set()
_verdicts: dict[tuple[object, ...], bool] = {}


def _known(name: str, source: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{source} must be one of {', '.join(NAMES)}; got {name!r}")
    return name


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Within the block, this thread's layers run on "reference", "cpu", "triton" or "cuda".

    A back end that cannot run is then an error, not a fallback. "cuda" has kernels for splines and
    routing only, and leaves other bases to Triton. KANOPS_BACKEND, read at import, sets a default.
    """
    previous, _choice.name = _choice.name, _known(name, "the back end")
    try:
        yield
    finally:
        _choice.name = previous


def forced() -> str | None:
    return _choice.name or (_ENVIRONMENT and _known(_ENVIRONMENT, "KANOPS_BACKEND"))


def announce(message: str) -> None:
    if message not in _announced:
        _announced.add(message)
        warnings.warn(f"kanops: {message}", FallbackWarning, stacklevel=3)


@cache
def load(name: str) -> Backend:
    """Raises UnavailableError, with the reason, if the back end cannot run here."""
    return import_module(f"kanops.backends.{name}").create()


def takes_half(x: Tensor) -> bool:
    """Whether the kernels read half precision themselves, rather than a float32 copy."""
    name = forced()
    return name == "triton" or (name is None and x.is_cuda)


def choose(x: Tensor, edges: Edges | None) -> Backend | None:
    """The back end for a layer, or for routing if `edges` is None. None is the reference."""
    name = forced()
    if name is None:
        if x.is_cpu:
            return _load_or_announce("cpu")
        if x.is_cuda:
            return choose_for_gpu(x, edges)
        if not x.is_meta:
            announce(f"there are no kernels for {x.device.type}; using the slow reference")
        return None
    if name == "reference" or x.is_meta:
        return None
    if name == "cuda" and edges is not None and edges.kind != Kind.SPLINE:
        name = "triton"
    chosen = load(name)
    reason = chosen.refusal(x, edges)
    if reason:
        raise UnavailableError(f"the {name} back end was asked for, but {reason}")
    return chosen


def choose_all(x: Tensor, experts: Experts) -> list[Backend] | None:
    """A back end for each expert, or None if any needs the reference."""
    if x.dtype.itemsize == 2 and not takes_half(x):
        return None
    chosen = [b for edges in experts.values() if (b := choose(x, edges)) is not None]
    return chosen if len(chosen) == len(experts) else None


def _load_or_announce(name: str) -> Backend | None:
    try:
        return load(name)
    except UnavailableError as error:
        announce(f"the {name} back end is unavailable ({error}); using a slower one")
        return None


def choose_for_gpu(x: Tensor, edges: Edges | None) -> Backend | None:
    """The first GPU back end that takes the call and has passed its check on this device."""
    spline = edges is not None and edges.kind == Kind.SPLINE
    names = ["triton", "cuda"] if spline or edges is None else ["triton"]
    fine = spline and edges is not None and edges.weight.shape[-1] >= _FINE_GRID_BASES
    if (fine or edges is None) and x.dtype.itemsize > 2:
        names.reverse()
    for name in names:
        candidate = _load_or_announce(name)
        if candidate and not candidate.refusal(x, edges) and _trusted(candidate, x, edges):
            return candidate
    announce(f"no GPU kernel can run {_operation(edges)} in {x.dtype}; using the slow reference")
    return None


def _operation(edges: Edges | None) -> str:
    return "routing" if edges is None else f"{KIND_NAMES[edges.kind]} layers"


def _capturing(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def _trusted(candidate: Backend, x: Tensor, edges: Edges | None) -> bool:
    key = (candidate.name, x.device, x.dtype, edges and edges[:2])
    if key not in _verdicts:
        if _capturing(x):  # the check synchronises; warm-up steps before a capture run it
            return False
        fault = find_fault(candidate, x.device, x.dtype, edges and (edges.kind, edges.variant))
        if fault:
            announce(
                f"the {candidate.name} kernels for {_operation(edges)} failed their check on "
                f"{x.device} ({fault}); using a slower back end"
            )
        _verdicts[key] = fault is None
    return _verdicts[key]
