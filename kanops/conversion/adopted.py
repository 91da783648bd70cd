"""Our layers over a host's tensors, which keep the host's own names. Our names are views.

An accelerated layer derives from its host's class and from one of these. One of these alone is a
converted convolution, the numeric part of a symbolic layer, or an accelerated layer of format 2.
Pickled modules name these classes.
"""

import sys
from collections.abc import Callable, Iterable
from types import FunctionType, MethodType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops.conversion.readers import Reader, TwiceSquashedCheby
from kanops.nn.base import EdgeLayer
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.polynomial import ChebyKANLinear, JacobiKANLinear, TaylorKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear, hamming_window
from kanops.ops.constants import constant
from kanops.torch_private import is_registered, set_buffer

# These only say how a layer started.
_HOST_DECIDES = {"scale_noise", "scale_base", "scale_spline", "grid_range", "training"}


Views = dict[str, Callable[[Any], Any]]

# These follow from the host's settings or belong to it, so we neither start nor load them.
_TABLES = ("grid", "window", "frequencies")


def _none(layer: Any) -> None:
    return None


_OPTIONAL: Views = {"bias": _none, "edge_mask": _none}


class Adopted(nn.Module):
    VIEWS: ClassVar[Views] = {}  # Each serves only if the host has nothing of that name.
    NORM: ClassVar[str] = "norm"  # the host's name for it
    CHILDREN: ClassVar[dict[str, tuple[Reader, type["Adopted"]]]] = {}  # adopted along with it
    UNUSED_PROPERTIES: ClassVar = ("scaled_spline_weight", "recurrence")  # A host may hide these.

    _host: tuple[str, str] = ("", "")
    _fixed: frozenset[str] = frozenset()  # In format 2, the settings that must not change.

    def __getattr__(self, name: str) -> Any:
        if name in self.VIEWS and not is_registered(self, name):
            return self.VIEWS[name](self)
        try:
            return super().__getattr__(name)
        except AttributeError:
            # The host's other methods find all that they use under its old names.
            member = None if name.startswith("__") else getattr(self._host_class(), name, None)
            if member is None:
                raise
        if isinstance(member, property):
            return member.__get__(self)
        return MethodType(member, self) if isinstance(member, FunctionType) else member

    def _host_class(self) -> Any:
        """Returns None if its module has not been imported."""
        module, path = self._host
        found = sys.modules.get(module)
        for part in path.split("."):
            found = getattr(found, part, None)
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and value != getattr(self, name):
            raise AttributeError(
                f"{name} was fixed when kanops.accelerate matched this layer; set it before that"
            )
        if name == "edge_mask" and not is_registered(self, name):
            set_buffer(self, name, None)
        super().__setattr__(name, value)

    def _initialize(self, names: Iterable[str]) -> None:
        super()._initialize(name for name in names if name not in _TABLES)  # type: ignore[misc]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if "weight" in self.VIEWS and prefix + "weight" in state_dict:
            self._translate(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def _translate(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Turns our own keys, which `convert` gives and format 1 has, into the host's."""
        if isinstance(self, EdgeLayer) and prefix + "edge_mask" in state_dict:
            self._resize(state_dict[prefix + "edge_mask"].shape)
        for name in ("weight", "base_weight", "bias"):
            if prefix + name in state_dict and (view := getattr(self, name, None)) is not None:
                value = state_dict.pop(prefix + name)
                view.copy_(value.view_as(view) if name == "bias" else value)
        for name in _TABLES:
            state_dict.pop(prefix + name, None)
        for key in [key for key in state_dict if key.startswith(prefix + "norm.")]:
            state_dict[prefix + self.NORM + key.removeprefix(prefix + "norm")] = state_dict.pop(key)
        for key, value in self.state_dict(prefix=prefix).items():
            if key != prefix + "edge_mask":
                state_dict.setdefault(key, value)


def adopt(host: Any, read: Reader | None, kind: type[Adopted]) -> nn.Module:
    """Changes the class of `host`, and gives it whatever of our layer's settings it lacks."""
    ours = read(host) if read else nn.Module()
    blank = vars(nn.Module())
    settings = {name: value for name, value in vars(ours).items() if name not in blank}
    for name in settings.keys() & vars(host).keys() - _HOST_DECIDES:
        if (theirs := vars(host)[name]) != settings[name]:
            raise ValueError(
                f"its {name} is {theirs!r}, where its weights imply {settings[name]!r}"
            )
    vars(host).update({name: value for name, value in settings.items() if not hasattr(host, name)})
    vars(host)["_host"] = (type(host).__module__, type(host).__qualname__)
    host.__class__ = kind
    return host


class _RowBias(Adopted):
    """The host's bias may be (1, outputs)."""

    def _arguments(self) -> tuple[Any, ...]:
        *others, bias = super()._arguments()  # type: ignore[misc]
        return *others, None if bias is None else bias.flatten()


def _axes(name: str, axes: str) -> dict[str, str]:
    return EdgeLayer.AXES | {name: axes, "bias": "...o"}


class Spline(Adopted, KANLinear):
    VIEWS: ClassVar = _OPTIONAL | {"spline_scaler": _none}


class Taylor(_RowBias, TaylorKANLinear):
    VIEWS: ClassVar = _OPTIONAL | {"weight": lambda self: self.coeffs}
    AXES = _axes("coeffs", "oi")


class Jacobi(_RowBias, JacobiKANLinear):
    VIEWS: ClassVar = _OPTIONAL | {"weight": lambda self: self.jacobi_coeffs.transpose(0, 1)}
    AXES = _axes("jacobi_coeffs", "io")


class Cheby(_RowBias, ChebyKANLinear):
    VIEWS: ClassVar = _OPTIONAL | {"weight": lambda self: self.cheby_coeffs.transpose(0, 1)}
    AXES = _axes("cheby_coeffs", "io")


class ChebySquashedTwice(Cheby, TwiceSquashedCheby):
    pass


def _frequencies(layer: Any) -> Tensor:
    weight = layer.fouriercoeffs
    return constant(tuple(layer._initial), weight.dtype, weight.device)


def _window(layer: Any) -> Tensor | None:
    if layer.wavelet != "shannon":
        return None
    weight = layer.wavelet_weights
    return hamming_window(layer.in_features, weight.device, weight.dtype)


class Fourier(_RowBias, FourierKANLinear):
    VIEWS: ClassVar = _OPTIONAL | {
        "weight": lambda self: self.fouriercoeffs.permute(1, 2, 3, 0),
        "frequencies": _frequencies,
    }
    AXES = _axes("fouriercoeffs", "_oi")


class Wavelet(Adopted, WaveletKANLinear):
    NORM = "bn"
    VIEWS: ClassVar = _OPTIONAL | {
        "weight": lambda self: self.wavelet_weights,
        "window": _window,
        "norm": lambda self: getattr(self, "bn", None) if getattr(self, "with_bn", True) else None,
    }
    AXES = {
        name.replace("norm.", "bn."): axes for name, axes in WaveletKANLinear.AXES.items()
    } | dict.fromkeys(("wavelet_weights", "weight1"), "oi")

    def _keep_nodes(self, axis: str, kept: Tensor) -> None:
        if axis == "i" and self.window is not None:  # It no longer follows from the width.
            set_buffer(self, "window", self.window)
        super()._keep_nodes(axis, kept)


def radial_table(rbf: Any) -> Tensor:
    centres = rbf.grid.detach()
    width = getattr(rbf, "denominator", None) or (centres[-1] - centres[0]) / (len(centres) - 1)
    return torch.stack([centres, torch.ones_like(centres) / width], 1)


class Radial(Adopted, RBFKANLinear):
    NORM = "layernorm"
    VIEWS: ClassVar = _OPTIONAL | {
        "weight": lambda self: self.spline_linear.weight.unflatten(1, (-1, self.centres)),
        "base_weight": lambda self: getattr(getattr(self, "base_linear", None), "weight", None),
        "bias": lambda self: getattr(self, "base_linear", self.spline_linear).bias,
        "grid": lambda self: radial_table(self.rbf),
        "norm": lambda self: getattr(self, "layernorm", None),
    }

    def _can_shrink(self, axis: str) -> bool:
        return False  # its weights belong to the host's own submodules
