"""What all KAN layers share."""

import warnings
import weakref
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops.arguments import check_integer
from kanops.edges import Edges
from kanops.nn.stale_optimizers import replace_tensor
from kanops.ops.layer import layer
from kanops.reference.layer import edge_values
from kanops.torch_private import get_buffer

Device = torch.device | str | None


def normal_quantiles(count: int = 256) -> Tensor:
    """Returns a stand-in for standard normal inputs that uses no random numbers."""
    ranks = torch.arange(count, dtype=torch.float64, device="cpu")
    return torch.special.ndtri((ranks + 0.5) / count)


class EdgeLayer(nn.Module):
    """A layer with a learned function on each edge: `y[o] = bias[o] + sum_i f[o, i](x[i])`.

    With `groups=G` it is G independent layers, from (..., G, in) to (..., G, out).
    """

    # This says what each tensor's dimensions after the groups index: "o" outputs and "i" inputs.
    # "...o" means that the outputs are its last dimension.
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
        self.in_features = check_integer("in_features", in_features)
        self.out_features = check_integer("out_features", out_features)
        self.groups = None if groups is None else check_integer("groups", groups)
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

    def _new_parameter(
        self, *bases: int, device: Device, dtype: torch.dtype | None
    ) -> nn.Parameter:
        return nn.Parameter(torch.empty(*self.edge_shape, *bases, device=device, dtype=dtype))

    def _all_edges(self) -> Edges:
        raise NotImplementedError

    def _edges(self) -> Edges:
        """Returns the edges as the kernels take them, with the pruned ones at zero."""
        edges = self._all_edges()
        mask = get_buffer(self, "edge_mask")
        if mask is None:
            return edges
        weight = edges.weight * (mask.unsqueeze(-1) if edges.basis.has_features else mask)
        base = None if edges.base is None else edges.base * mask
        return edges.replace(weight=weight, base=base, table=edges.table_snapshot())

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
        """Returns iTFKAN's size of each edge: the mean square of its coefficients."""
        edges = self._edges()
        squares = edges.weight.square()
        return squares.mean(-1) if edges.basis.has_features else squares

    def _apply_mask(self, weight: Tensor) -> Tensor:
        return weight if self.edge_mask is None else weight * self.edge_mask

    def forward(self, x: Tensor) -> Tensor:
        return layer(x, self._edges())

    def _reset_bias(self) -> None:
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _require_stored(self, action: str, *names: str) -> None:
        """Raises if a tensor is computed from others, since a write to it would be lost."""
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
        group_dims = len(self.edge_shape) - 2
        for name, axes in self.AXES.items():
            if axis in axes and name in tensors:
                dim = -1 if axes == "...o" else group_dims + axes.index(axis)
                replace_tensor(self, name, tensors.pop(name).detach().index_select(dim, kept))
        setattr(self, "in_features" if axis == "i" else "out_features", len(kept))

    def _resize(self, edge_shape: tuple[int, ...]) -> None:
        """Takes another number of inputs and outputs, with values for a checkpoint to overwrite."""
        if len(edge_shape) != len(self.edge_shape) or edge_shape[:-2] != self.edge_shape[:-2]:
            return
        device = self._all_edges().weight.device
        for axis, now, saved in zip("oi", self.edge_shape[-2:], edge_shape[-2:], strict=True):
            if saved != now and self._can_shrink(axis):
                self._keep_nodes(axis, torch.zeros(saved, dtype=torch.int64, device=device))

    def _match_checkpoint(self, saved: dict[str, Tensor]) -> None:
        """Takes the checkpoint's shape, if either it or this layer has been pruned."""
        if "edge_mask" in saved:
            self._resize(saved["edge_mask"].shape)
            if self.edge_mask is None:
                self.edge_mask = self._all_edges().weight.new_ones(self.edge_shape)
            return
        if self.edge_mask is None:
            return
        groups = self.edge_shape[:-2]
        for name, axes in self.AXES.items():
            if "o" in axes and "i" in axes and name in saved:
                shape = saved[name].shape[len(groups) :]
                self.edge_mask = None
                self._resize((*groups, shape[axes.index("o")], shape[axes.index("i")]))
                return

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        before = {name: weakref.ref(p) for name, p in self.named_parameters()}
        saved = {
            name: state_dict[prefix + name] for name in self.AXES if prefix + name in state_dict
        }
        self._match_checkpoint(saved)
        for name, parameter in self.named_parameters():
            # A replaced parameter that is still alive may be in an optimiser.
            if before[name]() is not None and before[name]() is not parameter:
                warnings.warn(
                    f"the checkpoint changed the shape of {prefix}{name}, which is now a new "
                    "parameter; an optimiser made before loading will not train it",
                    stacklevel=2,
                )
                break
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settings(self) -> dict[str, Any]:
        return {}

    def extra_repr(self) -> str:
        settings = {"in_features": self.in_features, "out_features": self.out_features}
        settings |= self._settings() | {"bias": self.bias is not None}
        if self.groups is not None:
            settings["groups"] = self.groups
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
