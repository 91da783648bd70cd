"""Chooses the back end for a call, by its device or by the user's wish."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec

import torch
from torch import Tensor

from kanops.backends.interface import Backend, UnavailableError
from kanops.backends.loading import FallbackWarning, announce, load, load_or_announce
from kanops.edges import Edges, Experts, Kind

__all__ = ["FallbackWarning", "backend"]

NAMES = ("reference", "cpu", "gemm", "triton", "cuda", "plain")


class _Choice(threading.local):
    def __init__(self) -> None:
        # Not a class attribute, which torch 2.7's compiler would read in place of the thread's.
        self.name: str | None = None


_choice = _Choice()
_ENVIRONMENT = os.environ.get("KANOPS_BACKEND") or None
_CPU_IS_BUILT = find_spec("kanops._C") is not None


def _known(name: str, source: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{source} must be one of {', '.join(NAMES)}; got {name!r}")
    return name


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Within the block, this thread's layers run on one back end.

    A back end that cannot run is then an error, not a fallback. KANOPS_BACKEND, read at import,
    sets a default.

    Args:
        name: "reference" (the formulas), "cpu" (C++), "gemm" (a Triton expansion and the library's
            matrix product), "triton" (fused), "cuda" (sparse splines) or "plain" (PyTorch's
            operations). "gemm" leaves wavelets to "triton", and "cuda" all but splines.
    """
    previous, _choice.name = _choice.name, _known(name, "the back end")
    try:
        yield
    finally:
        _choice.name = previous


@contextmanager
def restored(name: str | None) -> Iterator[None]:
    """What `forced` gave in a forward pass, for its backward pass."""
    with backend(name) if name and not torch.compiler.is_compiling() else nullcontext():
        yield


def forced() -> str | None:
    return _choice.name or (_ENVIRONMENT and _known(_ENVIRONMENT, "KANOPS_BACKEND"))


def takes_half(x: Tensor) -> bool:
    """Whether the kernels work in half precision themselves, rather than on a float32 copy."""
    name = forced()
    return name in ("gemm", "triton", "plain") or (name is None and not x.is_cpu)


def has_no_kernels(x: Tensor) -> bool:
    """True where a compiler would do better to see plain operations."""
    name = forced()
    return name == "plain" or (name is None and not (x.is_cuda or (x.is_cpu and _CPU_IS_BUILT)))


def choose(x: Tensor, edges: Edges | None) -> Backend | None:
    """The back end for a layer, or for routing if `edges` is None. None is the reference."""
    name = forced()
    if name is None and x.is_cpu:
        return load_or_announce("cpu") or load("plain")
    if name == "reference" or x.is_meta:
        return None
    if name is None:
        if not x.is_cuda:
            announce(f"there are no kernels for {x.device.type}; using plain PyTorch")
        return load("gpu" if x.is_cuda else "plain")
    kind = edges and edges.kind
    if (name == "gemm" and kind == Kind.WAVELET) or (
        name == "cuda" and kind not in (None, Kind.SPLINE)
    ):
        name = "triton"
    chosen = load(name)
    reason = chosen.refusal(x, edges)
    if reason:
        raise UnavailableError(f"the {name} back end was asked for, but {reason}")
    return chosen


def choose_all(x: Tensor, experts: Experts, dtype: torch.dtype) -> list[Backend] | None:
    """A back end for each expert, or None if they need the reference."""
    if dtype.itemsize == 2 and not takes_half(x):
        return None
    chosen = [b for edges in experts.values() if (b := choose(x, edges)) is not None]
    return chosen if len(chosen) == len(experts) else None
