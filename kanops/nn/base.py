"""What all KAN layers share."""

import math
import operator
import warnings
import weakref
from typing import Any, ClassVar, SupportsIndex

import torch
from torch import Tensor, nn

from kanops.edges import Edges, Kind
from kanops.nn.retirement import retire
from kanops.ops.layer import layer
from kanops.reference.layer import edge_values
from kanops.torch_private import buffer

Device = torch.device | str | None


def whole_number(name: str, value: SupportsIndex, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if not least <= number <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def interval(name: str, ends: Any) -> tuple[float, float]:
    values = [float(end) for end in ends]
    if len(values) != 2 or not -math.inf < values[0] < values[1] < math.inf:
        raise ValueError(f"{name} must be two finite numbers, the lower first; got {ends}")
    return values[0], values[1]


def normal_quantiles() -> Tensor:
    """A stand-in for standard normal inputs that uses no random numbers."""
    return torch.special.ndtri((torch.arange(256, dtype=torch.float64, device="cpu") + 0.5) / 256)


def replace_tensor(module: nn.Module, name: str, value: Tensor) -> None:
    """Sets a parameter or a buffer to a tensor of another shape."""
    path, _, leaf = name.rpartition(".")
    owner, value = module.get_submodule(path), value.detach().contiguous()
    if isinstance(old := getattr(owner, leaf), nn.Parameter):
        retire(old, f"{type(module).__name__}.{name}")
        value = nn.Parameter(value, old.requires_grad)
    setattr(owner, leaf, value)


class EdgeLayer(nn.Module):
    """A layer with a learned function on each edge: `y[o] = bias[o] + sum_i f[o, i](x[i])`.

    With `groups=G` it is G independent layers, from (..., G, in) to (..., G, out).
    """

    # For each tensor, what its dimensions after the groups index: "o" outputs and "i" inputs.
    # "...o" is the last dimension.
    AXES: ClassVar[dict[str, str]] = {"bias": "o", "edge_mask": "oi"}

    bias: nn.Parameter | None
    edge_mask: Tensor | None  # set by pruning: 0 on edges that are gone

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool,
        groups: int | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.in_features = whole_number("in_features", in_features)
        self.out_features = whole_number("out_features", out_features)
        self.groups = None if groups is None else whole_number("groups", groups)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a real floating-point type, got {dtype}")
        zeros = torch.zeros(self.edge_shape[:-1], device=device, dtype=dtype)
        self.register_parameter("bias", nn.Parameter(zeros) if bias else None)
        self.register_buffer("edge_mask", None)

    @property
    def edge_shape(self) -> tuple[int, ...]:
        shape = (self.out_features, self.in_features)
        return shape if self.groups is None else (self.groups, *shape)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (*self.edge_shape[:-2], self.in_features)

    def _parameter(self, *bases: int, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
        return nn.Parameter(torch.empty(*self.edge_shape, *bases, device=device, dtype=dtype))

    def _all_edges(self) -> Edges:
        raise NotImplementedError

    def _edges(self) -> Edges:
        """The live edges, as the kernels take them."""
        edges, mask = self._all_edges(), buffer(self, "edge_mask")
        if mask is None:
            return edges
        weight = edges.weight * (mask if edges.kind == Kind.WAVELET else mask.unsqueeze(-1))
        base = None if edges.base is None else edges.base * mask
        return edges.replaced(weight=weight, base=base, table=edges.own_table())

    def _is_one_kernel(self) -> bool:
        """Whether `_edges` is all that forward does, so that a mixture can fuse it."""
        return True

    def _require_curves(self) -> None:
        """Raises if an edge's value depends on more than its own input."""

    def _edge_values(self, x: Tensor) -> Tensor:
        """(..., in) -> (..., out, in). With `_offset` they sum to the output in eval mode."""
        return edge_values(x, self._edges())

    def _offset(self) -> Tensor:
        bias = self._edges().bias
        return self._all_edges().weight.new_zeros(self.edge_shape[:-1]) if bias is None else bias

    def _coefficient_norms(self) -> Tensor:
        """iTFKAN's size of each edge: the mean square of its coefficients."""
        edges = self._edges()
        return (
            edges.weight.square() if edges.kind == Kind.WAVELET else edges.weight.square().mean(-1)
        )

    def _masked(self, weight: Tensor) -> Tensor:
        return weight if self.edge_mask is None else weight * self.edge_mask

    def forward(self, x: Tensor) -> Tensor:
        return layer(x, self._edges())

    def _reset_bias(self) -> None:
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _require_stored(self, action: str, *names: str) -> None:
        """A write to a tensor that is computed from others would be lost."""
        for name in names:
            if (
                name in getattr(self, "parametrizations", ())
                or hasattr(self, f"{name}_orig")
                or hasattr(self, f"{name}_v")
            ):
                raise ValueError(
                    f"{action} has to write {name}, which is computed from other parameters; "
                    "remove its parametrization first"
                )

    def _can_shrink(self, axis: str) -> bool:
        return True

    def _keep_nodes(self, axis: str, kept: Tensor) -> None:
        """Shrinks the layer to the inputs ("i") or outputs ("o") numbered in `kept`."""
        tensors = dict(self.named_parameters()) | dict(self.named_buffers())
        for name, axes in self.AXES.items():
            if axis in axes and name in tensors:
                dim = -1 if axes == "...o" else axes.index(axis) + (self.groups is not None)
                replace_tensor(self, name, tensors.pop(name).detach().index_select(dim, kept))
        setattr(self, "in_features" if axis == "i" else "out_features", len(kept))

    def _take_shape(self, edge_shape: tuple[int, ...]) -> None:
        """With any values, for a checkpoint to overwrite."""
        if len(edge_shape) == len(self.edge_shape) and edge_shape[:-2] == self.edge_shape[:-2]:
            device = self._all_edges().weight.device
            for axis, now, saved in zip("oi", self.edge_shape[-2:], edge_shape[-2:], strict=True):
                if saved != now and self._can_shrink(axis):
                    self._keep_nodes(axis, torch.zeros(saved, dtype=torch.int64, device=device))

    def _fit_checkpoint(self, saved: dict[str, Tensor]) -> None:
        """If the layer or the checkpoint has pruning's mask, the checkpoint's shape holds."""
        if "edge_mask" in saved:
            self._take_shape(saved["edge_mask"].shape)
            if self.edge_mask is None:
                self.edge_mask = self._all_edges().weight.new_ones(self.edge_shape)
            return
        for name, axes in self.AXES.items() if self.edge_mask is not None else ():
            if "o" in axes and "i" in axes and name in saved:
                shape = saved[name].shape[self.groups is not None :]
                self.edge_mask = None
                self._take_shape((*self.edge_shape[:-2], *(shape[axes.index(a)] for a in "oi")))
                return

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        before = {name: weakref.ref(p) for name, p in self.named_parameters()}
        self._fit_checkpoint(
            {n: state_dict[prefix + n] for n in self.AXES if prefix + n in state_dict}
        )
        if held := [
            n
            for n, p in self.named_parameters()
            if before[n]() is not None and before[n]() is not p
        ]:
            warnings.warn(
                f"the checkpoint changed the shape of {prefix}{held[0]}, which is now a new "
                "parameter; an optimiser made before loading will not train it",
                stacklevel=2,
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settings(self) -> dict[str, Any]:
        return {}

    def extra_repr(self) -> str:
        settings = {"in_features": self.in_features, "out_features": self.out_features}
        settings |= self._settings() | {"bias": self.bias is not None}
        if self.groups is not None:
            settings["groups"] = self.groups
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
