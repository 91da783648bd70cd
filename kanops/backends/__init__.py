"""Chooses the back end for a call, by its device or by the user's wish.

A back end is one implementation of the passes over a layer. `cpu/` has the C++ kernels, `gpu/` the
Triton and CUDA ones, and `eager/` the one that needs only PyTorch's own operations.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from kanops.arguments import check_choice
from kanops.backends.interface import Backend, RationalBackend, UnavailableError
from kanops.backends.loading import FallbackWarning, announce, load, load_or_announce
from kanops.edges import Edges, Experts
from kanops.precision import HALF_DTYPES

__all__ = ["FallbackWarning", "backend"]

NAMES = ("reference", "cpu", "gemm", "triton", "cuda", "plain")


class _Choice(threading.local):
    def __init__(self) -> None:
        # Not a class attribute, which torch 2.7's compiler would read in place of the thread's.
        self.name: str | None = None


_choice = _Choice()
_ENVIRONMENT_CHOICE = os.environ.get("KANOPS_BACKEND") or None
_CPU_IS_BUILT = find_spec("kanops._C") is not None


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Within the block, this thread's layers run on one back end.

    A back end that cannot run is then an error, not a fallback. KANOPS_BACKEND, read at import,
    sets a default.

    Args:
        name: "reference" (the formulas), "cpu" (C++), "gemm" (a Triton expansion and the library's
            matrix product), "triton" (fused), "cuda" (sparse splines) or "plain" (PyTorch's
            operations). "gemm" leaves wavelets to "triton", and "cuda" all but splines.

    Examples:
        >>> layer, x = kanops.KANLinear(4, 2), torch.randn(8, 4)
        >>> with kanops.backend("reference"):
        ...     expected = layer(x)
        >>> torch.allclose(layer(x), expected, atol=1e-5)
        True
    """
    check_choice("the back end", name, NAMES)
    previous = _choice.name
    _choice.name = name
    try:
        yield
    finally:
        _choice.name = previous


@contextmanager
def default_choice() -> Iterator[None]:
    """Suspends the `backend` block that this thread is in, if any."""
    previous = _choice.name
    _choice.name = None
    try:
        yield
    finally:
        _choice.name = previous


@contextmanager
def restore_choice(name: str | None) -> Iterator[None]:
    """Brings back, in a backward pass, what `forced_name` gave in the forward pass."""
    if name is None or torch.compiler.is_compiling():
        yield
    else:
        with backend(name):
            yield


def forced_name() -> str | None:
    """Returns the back end that the user asked for, if any."""
    if _choice.name is not None:
        return _choice.name
    if _ENVIRONMENT_CHOICE is not None:
        check_choice("KANOPS_BACKEND", _ENVIRONMENT_CHOICE, NAMES)
    return _ENVIRONMENT_CHOICE


def takes_half(x: Tensor) -> bool:
    """Whether the kernels work in half precision themselves, rather than on a float32 copy."""
    name = forced_name()
    if name is None:
        return not x.is_cpu
    return name in ("gemm", "triton", "plain")


def has_no_kernels(x: Tensor) -> bool:
    """Whether a compiler would do better to see plain operations."""
    name = forced_name()
    if name is None:
        return not (x.is_cuda or (x.is_cpu and _CPU_IS_BUILT))
    return name == "plain"


def choose(x: Tensor, edges: Edges | None) -> Backend | None:
    """Returns a layer's back end, or routing's if `edges` is None. None is the reference."""
    name = forced_name()
    if name is None and x.is_cpu:
        return load_or_announce("cpu") or load("plain")
    if name == "reference" or x.is_meta:
        return None
    if name is not None:
        return _load_forced(name, x, edges)
    if x.is_cuda:
        return load("gpu")
    announce(f"there are no kernels for {x.device.type}; using plain PyTorch")
    return load("plain")


def _load_forced(name: str, x: Tensor, edges: Edges | None) -> Backend:
    if edges is not None:
        if name == "gemm" and not edges.basis.has_features:
            name = "triton"
        if name == "cuda" and not edges.basis.has_knots:
            name = "triton"
    chosen = load(name)
    if reason := chosen.refusal(x, edges):
        raise UnavailableError(f"the {name} back end was asked for, but {reason}")
    return chosen


def choose_rational(x: Tensor) -> RationalBackend | None:
    """Returns the back end of a rational activation. None is the reference."""
    chosen: Any
    if forced_name() in ("gemm", "triton", "cuda") and not x.is_meta:
        chosen = load("triton")
        if reason := chosen.values_refusal(x):
            raise UnavailableError(f"the triton back end was asked for, but {reason}")
    else:
        chosen = choose(x, None)
    return chosen


def choose_all(x: Tensor, experts: Experts, dtype: torch.dtype) -> list[Backend] | None:
    """Returns a back end for each expert, or None if they need the reference."""
    if dtype in HALF_DTYPES and not takes_half(x):
        return None
    chosen = []
    for edges in experts.values():
        found = choose(x, edges)
        if found is None:
            return None
        chosen.append(found)
    return chosen
