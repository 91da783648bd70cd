"""What all KAN layers share."""

import math
import operator
from typing import Any, ClassVar, SupportsIndex

import torch
from torch import Tensor, nn

from kanops.edges import Edges, Kind
from kanops.ops.layer import layer
from kanops.reference.layer import edge_values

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


class EdgeLayer(nn.Module):
    """A layer with a learned function on each edge: y[o] = bias[o] + sum_i f[o, i](x[i]).

    With `groups=G` it is G independent layers, from (..., G, in) to (..., G, out).
    """

    # For each tensor, what its dimensions after the groups index: "o" outputs and "i" inputs.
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
        edges, mask = self._all_edges(), self._buffers["edge_mask"]
        if mask is None:
            return edges
        weight = edges.weight * (mask if edges.kind == Kind.WAVELET else mask.unsqueeze(-1))
        return edges._replace(weight=weight, base=None if edges.base is None else edges.base * mask)

    def _is_one_kernel(self) -> bool:
        """Whether `_edges` is all that forward does, so that a mixture can fuse it."""
        return True

    def _edge_values(self, x: Tensor) -> Tensor:
        """(..., in) -> (..., out, in). With `_offset` they sum to the output in eval mode."""
        return edge_values(x, self._edges())

    def _offset(self) -> Tensor:
        bias = self._edges().bias
        return self._all_edges().weight.new_zeros(self.edge_shape[:-1]) if bias is None else bias

    def _masked(self, weight: Tensor) -> Tensor:
        return weight if self.edge_mask is None else weight * self.edge_mask

    def forward(self, x: Tensor) -> Tensor:
        return layer(x, self._edges())

    def _reset_bias(self) -> None:
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _replace_tensor(self, name: str, value: Tensor) -> None:
        path, _, leaf = name.rpartition(".")
        owner = self.get_submodule(path)
        old = getattr(owner, leaf)
        value = value.detach().contiguous()
        wrap = isinstance(old, nn.Parameter)
        setattr(owner, leaf, nn.Parameter(value, old.requires_grad) if wrap else value)

    def _keep_nodes(self, axis: str, kept: Tensor) -> None:
        """Shrinks the layer to the inputs ("i") or outputs ("o") numbered in `kept`."""
        tensors = self.state_dict()
        for name, axes in self.AXES.items():
            if axis in axes and name in tensors:
                dim = axes.index(axis) + (self.groups is not None)
                self._replace_tensor(name, tensors[name].index_select(dim, kept))
        setattr(self, "in_features" if axis == "i" else "out_features", len(kept))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A pruned layer's checkpoint has a mask, and may have lost nodes: take its shape.
        mask, weight = state_dict.get(prefix + "edge_mask"), self._all_edges().weight
        if mask is not None and mask.shape[:-2] == self.edge_shape[:-2] and mask.dim() >= 2:
            for axis, now, saved in zip("oi", self.edge_shape[-2:], mask.shape[-2:], strict=True):
                if saved < now:
                    self._keep_nodes(axis, torch.arange(saved, device=weight.device))
            if self.edge_mask is None:
                self.edge_mask = weight.new_ones(self.edge_shape)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settings(self) -> dict[str, Any]:
        return {}

    def extra_repr(self) -> str:
        settings = {"in_features": self.in_features, "out_features": self.out_features}
        settings |= self._settings() | {"bias": self.bias is not None}
        if self.groups is not None:
            settings["groups"] = self.groups
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
