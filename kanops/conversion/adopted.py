"""Classes that a host's layer takes on. It keeps all that it holds, under the host's own names.

Our names for its tensors are views. Pickled modules name these classes.
"""

import sys
from collections.abc import Callable, Collection
from types import FunctionType, MethodType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops.conversion.readers import Reader, TwiceSquashedCheby
from kanops.edges import Edges
from kanops.nn.base import EdgeLayer
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.polynomial import ChebyKANLinear, JacobiKANLinear, TaylorKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear

# These only say how a layer started.
_HOST_DECIDES = {"scale_noise", "scale_base", "scale_spline", "grid_range", "training"}


class Adopted(nn.Module):
    VIEWS: ClassVar[dict[str, Callable[[Any], Any]]] = {}
    NORM: ClassVar[str] = "norm"  # the host's name for it

    _host: tuple[str, str] = ("", "")
    _fixed: frozenset[str] = frozenset()

    def __getattr__(self, name: str) -> Any:
        if name in self.VIEWS:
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
        super().__setattr__(name, value)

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
        for name in ("grid", "window", "frequencies"):  # these follow from the host's settings
            state_dict.pop(prefix + name, None)
        for key in [key for key in state_dict if key.startswith(prefix + "norm.")]:
            state_dict[prefix + self.NORM + key.removeprefix(prefix + "norm")] = state_dict.pop(key)
        for key, value in self.state_dict(prefix=prefix).items():
            if key != prefix + "edge_mask":
                state_dict.setdefault(key, value)

    def _adopt_children(self) -> None:
        pass


def adopt(
    host: Any, read: Reader | None, kind: type[Adopted] | None, fixed: Collection[str] = ()
) -> nn.Module:
    """Changes the class of `host`, and gives it whatever of our layer's attributes it lacks."""
    assert kind is not None
    ours = read(host) if read else nn.Module()
    blank = vars(nn.Module())
    settings = {name: value for name, value in vars(ours).items() if name not in blank}
    for name in settings.keys() & vars(host).keys() - _HOST_DECIDES:
        if (theirs := vars(host)[name]) != settings[name]:
            raise ValueError(
                f"its {name} is {theirs!r}, where its weights imply {settings[name]!r}"
            )
    if read:
        for name in {*ours._parameters, *ours._buffers} - kind.VIEWS.keys():
            if not hasattr(host, name):
                host.register_buffer(name, getattr(ours, name), persistent=name == "edge_mask")
    origin = (type(host).__module__, type(host).__qualname__)
    own = {"_host": origin, "_fixed": frozenset(fixed) - settings.keys()}
    vars(host).update({n: v for n, v in settings.items() if not hasattr(host, n)} | own)
    host.__class__ = kind
    host._adopt_children()
    return host


class _RowBias(Adopted):
    """The host's bias may be (1, outputs)."""

    def _all_edges(self) -> Edges:
        edges = super()._all_edges()  # type: ignore[misc]
        return edges if edges.bias is None else edges.replace(bias=edges.bias.flatten())


def _axes(name: str, axes: str) -> dict[str, str]:
    return EdgeLayer.AXES | {name: axes, "bias": "...o"}


class Spline(Adopted, KANLinear):
    pass


class Taylor(_RowBias, TaylorKANLinear):
    VIEWS: ClassVar = {"weight": lambda self: self.coeffs}
    AXES = _axes("coeffs", "oi")


class Jacobi(_RowBias, JacobiKANLinear):
    VIEWS: ClassVar = {"weight": lambda self: self.jacobi_coeffs.transpose(0, 1)}
    AXES = _axes("jacobi_coeffs", "io")


class Cheby(_RowBias, ChebyKANLinear):
    VIEWS: ClassVar = {"weight": lambda self: self.cheby_coeffs.transpose(0, 1)}
    AXES = _axes("cheby_coeffs", "io")


class ChebySquashedTwice(Cheby, TwiceSquashedCheby):
    pass


class Fourier(_RowBias, FourierKANLinear):
    VIEWS: ClassVar = {"weight": lambda self: self.fouriercoeffs.permute(1, 2, 3, 0)}
    AXES = _axes("fouriercoeffs", "_oi")


class Wavelet(Adopted, WaveletKANLinear):
    NORM = "bn"
    VIEWS: ClassVar = {
        "weight": lambda self: self.wavelet_weights,
        "norm": lambda self: getattr(self, "bn", None) if getattr(self, "with_bn", True) else None,
    }
    AXES = {
        name.replace("norm.", "bn."): axes for name, axes in WaveletKANLinear.AXES.items()
    } | dict.fromkeys(("wavelet_weights", "weight1"), "oi")


def radial_table(rbf: Any) -> Tensor:
    centres = rbf.grid.detach()
    width = getattr(rbf, "denominator", None) or (centres[-1] - centres[0]) / (len(centres) - 1)
    return torch.stack([centres, torch.ones_like(centres) / width], 1)


class Radial(Adopted, RBFKANLinear):
    NORM = "layernorm"
    VIEWS: ClassVar = {
        "weight": lambda self: self.spline_linear.weight.unflatten(1, (-1, self.centres)),
        "base_weight": lambda self: getattr(getattr(self, "base_linear", None), "weight", None),
        "bias": lambda self: getattr(self, "base_linear", self.spline_linear).bias,
        "grid": lambda self: radial_table(self.rbf),
        "norm": lambda self: getattr(self, "layernorm", None),
    }

    def _can_shrink(self, axis: str) -> bool:
        return False  # its weights belong to the host's own submodules
