"""The class of a recognised layer: the host's own, with a program in front of its forward."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, Self, SupportsIndex

import torch
from torch import Tensor, nn

from kanops.backends.loading import announce
from kanops.conversion.assumptions import find_broken
from kanops.conversion.recognition.search import Found, find_program


class _Unsaved:
    """Holds a program, which copies share. A pickle leaves it out, as it is generated code."""

    def __init__(self, found: Found) -> None:
        self.program, self.parts = found

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


class Recognised(nn.Module):
    HOST: ClassVar[Any]

    _recognition: _Unsaved
    _is_inspected = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """`type(layer)(...)` builds the host's plain layer, since nothing has checked it."""
        self.__class__ = self.HOST
        self.__init__(*args, **kwargs)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return new_recognised, (self.HOST,), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self._recognition, _Unsaved):
            return
        del self._recognition
        self.__class__ = self.HOST
        try:
            recognise_layer(self)
        except ValueError as error:
            announce(f"a loaded {type(self).__name__} is no longer accelerated: {error}")


def _build_forward(host: Any) -> Callable[..., Any]:
    _, first, *options = inspect.signature(host.forward).parameters.values()
    input_name = first.name
    names = [option.name for option in options]
    defaults = {option.name: option.default for option in options}

    def find_other_option(args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
        if len(args) > len(names):
            return "it was given more arguments than it was checked with"
        for name, value in (*zip(names, args, strict=False), *kwargs.items()):
            if name not in defaults or value is not defaults[name]:
                return f"it was checked without the argument {name}"
        return None

    @wraps(host.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not args and input_name in kwargs:
            args = (kwargs.pop(input_name),)
        recognition = self._recognition
        reason: str | None = "its input is not a tensor"
        if args and isinstance(args[0], Tensor):
            reason = (
                find_other_option(args[1:], kwargs)
                or find_broken(self, recognition.parts, differentiates=True, x=args[0])
                or recognition.program.refusal(self, args[0])
            )
        if reason is None:
            return recognition.program.run(self, args[0])
        y = host.forward(self, *args, **kwargs)  # An input that it refuses needs no warning.
        if not torch.compiler.is_compiling():
            announce(f"an accelerated {host.__name__} runs its own forward, since {reason}")
        return y

    return forward


@cache
def _build_class(host: Any) -> Any:
    members = {
        "HOST": host,
        "forward": _build_forward(host),
        "__doc__": host.__doc__,
        "__module__": __name__,
    }
    return type(host.__name__, (Recognised, host), members)


def new_recognised(host: type) -> Recognised:
    """Returns an empty instance, for unpickling. Pickled modules name this function."""
    return object.__new__(_build_class(host))


def recognise_layer(layer: Any) -> None:
    """Puts the layer on the kernels, or raises ValueError with the reason."""
    for name in ("HOST", "_recognition", "_is_inspected"):
        if hasattr(layer, name):
            raise ValueError(f"it has an attribute {name}, and kanops needs that name")
    found = find_program(layer)
    host: type = type(layer)
    layer.__class__ = _build_class(host)
    layer._recognition = _Unsaved(found)
