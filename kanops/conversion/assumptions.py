"""What must stay true of another library's layer, for our kernels to compute its function."""

import copy
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kanops.ops.modes import is_tensor_subclass
from kanops.precision import autocast_dtype
from kanops.torch_private import (
    dual_level_active,
    get_child,
    get_tensors,
    is_differentiated,
    is_wrapped,
    list_children,
)

_SETTING_TYPES = (bool, int, float, str, type(None), torch.dtype, torch.device)


class Part(NamedTuple):
    """What the host's forward reads of the layer, or of a submodule whose work we take over.

    Pickled modules name this class and the next.
    """

    path: tuple[str, ...]
    kind: type
    settings: tuple[tuple[str, Any], ...]  # plain values that our forward does not read
    methods: tuple[str, ...]
    weights: tuple[str, ...]
    constants: tuple[str, ...]  # tensors to which the kernels give no gradient

    # A recorded forward has these written into it.
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()
    values: tuple[tuple[str, Any], ...] = ()  # of small tensors, as `tolist` gives them
    children: tuple[str, ...] | None = None


class Assumptions(NamedTuple):
    parts: tuple[Part, ...] = ()
    folds: tuple[str, ...] = ()  # the kinds of input that the host folds into rows
    needs_even_knots: bool = False  # whether the host's formula holds for no others


def host_class(module: nn.Module) -> type:
    """Returns the class that the module had before `accelerate`."""
    return getattr(type(module), "HOST", type(module))


def describe_part(module: nn.Module, path: str, theirs: set[str], ours: set[str]) -> Part:
    """Sorts the names that the host's forward has read. `ours` are those that ours reads too."""
    settings, methods, weights, constants = [], [], [], []
    for name in sorted(theirs - set(dir(nn.Module()))):
        if not hasattr(module, name) or isinstance(getattr(type(module), name, None), property):
            continue
        value = getattr(module, name)
        if isinstance(value, nn.Parameter) and not name.endswith("grid"):
            weights.append(name)
        elif isinstance(value, Tensor):
            constants.append(name)
        elif isinstance(value, MethodType) and name not in vars(module):
            methods.append(name)
        elif _is_setting(value) and name not in ours:
            settings.append((name, copy.deepcopy(value)))
    names = (tuple(settings), tuple(methods), tuple(weights), tuple(constants))
    return Part(tuple(path.split(".")) if path else (), type(module), *names)


def _is_setting(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_setting, value))
    is_function = isinstance(value, FunctionType | BuiltinFunctionType)
    return is_function or isinstance(value, _SETTING_TYPES)


def find_broken(
    layer: nn.Module, parts: tuple[Part, ...], differentiates: bool, x: Tensor | None
) -> str | None:
    """Returns the first assumption that no longer holds, in words.

    Args:
        layer: The accelerated layer.
        parts: What it was like when it was checked.
        differentiates: Whether gradients matter too, and not only values.
        x: Its input, if it is being called.
    """
    is_inspected = bool(layer._is_inspected)
    needs_gradients = differentiates and (torch.is_grad_enabled() or dual_level_active())
    # This runs on every call, so a check that has nothing to look at is not even started.
    for part in parts:
        module: Any = layer
        for name in part.path:
            module = get_child(module, name)
        if part.path and (reason := _find_changed_submodule(module, part, is_inspected)):
            return reason
        if (part.settings or part.methods) and (reason := _find_changed_attribute(module, part)):
            return reason
        if part.weights and (reason := _find_unfit_weight(module, part, x)):
            return reason
        if part.constants and needs_gradients and (reason := _find_trained_constant(module, part)):
            return reason
        if part.children is not None and (reason := _find_changed_layout(module, part)):
            return reason
    return None


def name_children(module: nn.Module) -> tuple[str, ...]:
    return tuple([name for name, child in list_children(module) if child is not None])


def _label(part: Part, name: str) -> str:
    return ".".join((*part.path, name))


def _find_changed_submodule(module: nn.Module | None, part: Part, is_inspected: bool) -> str | None:
    if module is None or host_class(module) is not part.kind:
        return f"its submodule {'.'.join(part.path)} was replaced or wrapped"
    # The hooks that trace a model under `inspecting` are our own.
    if is_wrapped(module) and not is_inspected:
        return f"its submodule {'.'.join(part.path)} has a hook or a forward of its own"
    return None


def _find_changed_attribute(module: nn.Module, part: Part) -> str | None:
    for name, value in part.settings:
        now = getattr(module, name)
        if now is not value and (type(now) is not type(value) or now != value):
            return f"its {_label(part, name)} has changed"
    for name in part.methods:
        if name in module.__dict__:
            return f"its method {_label(part, name)} was replaced"
    return None


def _find_unfit_weight(module: nn.Module, part: Part, x: Tensor | None) -> str | None:
    for name, weight in zip(part.weights, get_tensors(module, part.weights), strict=True):
        if weight is None or (x is not None and is_tensor_subclass(weight)):
            return f"its {_label(part, name)} is no longer an ordinary tensor"
        if x is not None and x.dtype is not weight.dtype and not _is_cast_for_us(x):
            return f"its input is {x.dtype} and its {_label(part, name)} is {weight.dtype}"
    return None


def _find_trained_constant(module: nn.Module, part: Part) -> str | None:
    for name, tensor in zip(part.constants, get_tensors(module, part.constants), strict=True):
        if is_differentiated(tensor):
            return f"its {_label(part, name)} needs a gradient, and is a constant to the kernels"
    return None


def _find_changed_layout(module: nn.Module, part: Part) -> str | None:
    if name_children(module) != part.children:
        return "a submodule was added to it, or taken away"
    for name, shape in part.shapes:
        (tensor,) = get_tensors(module, (name,))
        if not isinstance(tensor, Tensor) or tensor.shape != shape:
            return f"its {_label(part, name)} has another shape"
    for name, values in part.values:
        if getattr(module, name).tolist() != values:
            return f"its {_label(part, name)} has changed"
    return None


def _is_cast_for_us(x: Tensor) -> bool:
    return x.is_floating_point() and autocast_dtype(x) is not None
