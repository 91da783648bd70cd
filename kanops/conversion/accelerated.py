"""The class of an accelerated layer: the host's own, with our computation in front of it.

It derives from the host's class first, and then from one of `adopted.py`. So the host's methods
and attributes win, and ours only fill in the names that it lacks.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, SupportsIndex

import torch
from torch import Tensor, nn

from kanops.backends.loading import announce
from kanops.conversion.adopted import Adopted, adopt
from kanops.conversion.assumptions import Assumptions, find_broken
from kanops.conversion.readers import Reader
from kanops.conversion.row_folding import FoldRows, fold_rows
from kanops.nn import knots
from kanops.torch_private import get_buffer


class Accelerated(nn.Module):
    HOST: ClassVar[Any]
    ADOPTED: ClassVar[Any]
    IS_INNER: ClassVar[bool]  # Its parent runs the kernels, and its own forward stays the host's.

    grid: Tensor

    _assumptions = Assumptions()
    _is_inspected = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """`type(layer)(...)` builds the host's plain layer, since nothing has checked it."""
        self.__class__ = self.HOST
        self.__init__(*args, **kwargs)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return new_accelerated, (self.HOST, self.ADOPTED, self.IS_INNER), self.__getstate__()

    def _as_kanops(self) -> Any:
        view = object.__new__(self.ADOPTED)
        object.__setattr__(view, "__dict__", self.__dict__)
        return view

    def _effective_forward(self) -> Callable[..., Any]:
        holds = self._find_broken(differentiates=True) is None
        return self.ADOPTED.forward if holds else self.HOST.forward

    def _find_broken(self, differentiates: bool, x: Tensor | None = None) -> str | None:
        return find_broken(self, self._assumptions.parts, differentiates, x)

    def _require_own_function(self) -> None:
        if (reason := self._find_broken(differentiates=False)) is not None:
            raise ValueError(
                f"kanops cannot read the edges of this accelerated {self.HOST.__name__}, since "
                f"{reason}; undo that first"
            )

    def _leave_host(self) -> None:
        if self._assumptions.folds:
            self.register_forward_pre_hook(FoldRows(frozenset(self._assumptions.folds)))
        self.__dict__.pop("_assumptions", None)
        self.__class__ = self.ADOPTED

    def _step_back(self, reason: str) -> None:
        """Says that the host's forward is about to run, or raises if that would be wrong."""
        name = self.HOST.__name__
        if any(get_buffer(part, "edge_mask") is not None for part in self.modules()):
            raise RuntimeError(
                f"this pruned {name} must run its own forward, since {reason}, and that knows no "
                "edge_mask; undo the change, or set edge_mask to None, which lets the edges regrow"
            )
        if torch.compiler.is_compiling():
            return
        if self._assumptions.needs_even_knots and not knots.are_even(self.grid.detach()):
            raise RuntimeError(
                f"this {name} must run its own forward, since {reason}, and that is wrong for the "
                "uneven knots that it now has; undo the change"
            )
        announce(f"an accelerated {name} runs its own forward, since {reason}")


def _build_forward(host: Any, adopted: Any) -> Callable[..., Any]:
    _, input_name, *_ = inspect.signature(host.forward).parameters

    @wraps(host.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not args and input_name in kwargs:
            args = (kwargs.pop(input_name),)
        if args and isinstance(args[0], Tensor):
            reason = self._find_broken(differentiates=True, x=args[0])
        else:
            reason = "its input is not a tensor"
        if reason is not None:
            self._step_back(reason)
            return host.forward(self, *args, **kwargs)
        x = args[0]
        if self._assumptions.folds:
            x = fold_rows(x, self.in_features, self._assumptions.folds)
        return adopted.forward(self, x, *args[1:], **kwargs)

    return forward


@cache
def _build_class(host: Any, adopted: Any, is_inner: bool) -> Any:
    forward = host.forward if is_inner else _build_forward(host, adopted)
    members = {
        "HOST": host,
        "ADOPTED": adopted,
        "IS_INNER": is_inner,
        "forward": forward,
        "extra_repr": host.extra_repr,
        "__doc__": host.__doc__,
        "__module__": __name__,
    }
    bases = (Accelerated, adopted) if host is nn.Module else (Accelerated, host, adopted)
    return type(host.__name__, bases, members)


def new_accelerated(host: type, adopted: type, is_inner: bool) -> Accelerated:
    """Returns an empty instance, for unpickling. Pickled modules name this function."""
    return object.__new__(_build_class(host, adopted, is_inner))


def _check_names(layer: nn.Module, adopted: type[Adopted]) -> None:
    """Our code calls our public methods by their class, but reads all other names on the layer."""
    taken = set(dir(layer)) - set(dir(nn.Module()))
    for name in sorted(taken & {*dir(adopted), *dir(Accelerated), "HOST", "ADOPTED", "IS_INNER"}):
        is_public_method = name[0] != "_" and inspect.isfunction(getattr(adopted, name, None))
        is_overridden = hasattr(type(layer), name) and name in adopted.UNUSED_PROPERTIES
        if not (name.startswith("__") or is_public_method or is_overridden):
            raise ValueError(f"it has an attribute {name}, and kanops needs that name")


def accelerate_layer(
    layer: Any, read: Reader | None, adopted: type[Adopted], is_inner: bool = False
) -> Accelerated:
    """Changes the class of `layer` to a subclass that runs on the kernels."""
    _check_names(layer, adopted)
    host: type = type(layer)
    ours: type = adopted
    new_class = _build_class(host, ours, is_inner)
    adopt(layer, read, new_class)
    for name, (read_child, adopted_child) in adopted.CHILDREN.items():
        accelerate_layer(getattr(layer, name), read_child, adopted_child, is_inner=True)
    return layer
