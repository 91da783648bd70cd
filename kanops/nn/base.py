"""What all KAN layers share."""

import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops.arguments import check_integer
from kanops.edges import Edges
from kanops.functional import DESCRIPTIONS
from kanops.nn import distributed, frozen, loaders
from kanops.nn.initialization import Initializable
from kanops.nn.stale_optimizers import replace_tensor
from kanops.ops.layer import layer
from kanops.ops.modes import is_eager
from kanops.reference.layer import edge_values
from kanops.torch_private import find_child, get_buffer, has_buffer_or_child

Device = torch.device | str | None


def normal_quantiles(count: int = 256) -> Tensor:
    """Returns a stand-in for standard normal inputs that uses no random numbers."""
    ranks = torch.arange(count, dtype=torch.float64, device="cpu")
    return torch.special.ndtri((ranks + 0.5) / count)


class EdgeLayer(Initializable):
    """A layer with a learned function on each edge: `y[o] = bias[o] + sum_i f[o, i](x[i])`.

    With `groups=G` it is G independent layers, from (..., G, in) to (..., G, out).
    """

    # Its function in `kanops.functional`. A layer that has none gives its own `_all_edges`.
    FUNCTION: ClassVar[Callable[..., Tensor] | None] = None

    # This says what each tensor's dimensions after the groups index: "o" outputs and "i" inputs.
    # "...o" means that the outputs are its last dimension.
    AXES: ClassVar[dict[str, str]] = {"bias": "o", "edge_mask": "oi"}

    # An edge is zero if these are. Each starts with the dimensions of `edge_shape`.
    COEFFICIENTS: ClassVar[tuple[str, ...]] = ("weight",)

    bias: nn.Parameter | None
    edge_mask: Tensor | None  # set by pruning: 0 on edges that are gone

    # Whether the masked coefficients are ours to zero. They are not if the caller set the mask.
    _mask_is_folded = False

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

    def _arguments(self) -> tuple[Any, ...]:
        """Returns what FUNCTION takes after x. They know nothing of pruning."""
        raise NotImplementedError

    def _all_edges(self) -> Edges:
        assert self.FUNCTION is not None
        return DESCRIPTIONS[self.FUNCTION](*self._arguments())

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

    def _kernel_edges(self) -> Edges:
        """Returns the edges that `_run_kernel` computes."""
        return self._edges()

    def _run_function(self, x: Tensor) -> Tensor:
        """Calls FUNCTION, unless the layer was pruned or frozen."""
        function = self.FUNCTION
        if function is None or has_buffer_or_child(self, "edge_mask", frozen.CHILD):
            return self._run_kernel(x)
        return function(x, *self._arguments())

    def _run_kernel(self, x: Tensor) -> Tensor:
        tables = find_child(self, frozen.CHILD)
        if tables is None:
            return layer(x, self._kernel_edges())
        return tables.run(self, x)

    def _has_tables(self) -> bool:
        """Whether it was frozen into tables, which serve only when it is called as a module."""
        tables = find_child(self, frozen.CHILD)
        return tables is not None and tables.has_tables()

    def _effective_forward(self) -> Callable[..., Any]:
        """Returns the function that a call would run."""
        return type(self).forward

    def _as_kanops(self) -> Any:
        """Returns the layer with our methods, which an accelerated layer's host may have hidden."""
        return self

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
        return self._run_function(x)

    def _is_computed(self, name: str) -> bool:
        """Whether a tensor is computed from others, so that a write to it would be lost."""
        return (
            name in getattr(self, "parametrizations", ())
            or hasattr(self, f"{name}_orig")
            or hasattr(self, f"{name}_v")
        )

    def _require_stored(self, action: str, *names: str) -> None:
        if find_child(self, frozen.CHILD) is not None:
            frozen.refuse_training()
        for name in filter(self._is_computed, names):
            raise ValueError(
                f"{action} has to write {name}, which is computed from other parameters; "
                "remove its parametrization first"
            )

    def register_buffer(self, name: str, tensor: Any, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        if name == "edge_mask":
            self._mask_is_folded = False

    def _masked_coefficients(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields this rank's coefficients, unseen by autograd, each with the mask in its shape."""
        mask = self.edge_mask
        assert mask is not None
        for name in self.COEFFICIENTS:
            tensor = getattr(self, name, None)
            # Old FSDP leaves flat slices between steps.
            if (
                tensor is not None
                and not tensor.is_meta
                and tensor.shape[: mask.dim()] == mask.shape
            ):
                spread = mask.reshape(*mask.shape, *[1] * (tensor.dim() - mask.dim()))
                yield distributed.own_parts(tensor.data, spread.expand(tensor.shape))

    def _needs_mask(self) -> bool:
        """Whether the layer would compute another function without its mask."""
        if any(map(self._is_computed, self.COEFFICIENTS)):
            return True
        return any((t * mask != t).any() for t, mask in self._masked_coefficients())

    def _fold_mask(self) -> None:
        """Zeroes the pruned coefficients, so that the function survives the loss of the mask."""
        if any(map(self._is_computed, self.COEFFICIENTS)):
            return
        for tensor, mask in self._masked_coefficients():
            tensor.masked_fill_(mask == 0, 0)
        self._mask_is_folded = True

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Tracers read the state_dict of a model whose tensors hold no values.
        if self.edge_mask is not None and is_eager(self.edge_mask) and not self.edge_mask.is_meta:
            if self._mask_is_folded:
                self._fold_mask()  # An optimiser's momentum moves them again.
            elif self._needs_mask():
                loaders.warn_of_dropped_key(
                    prefix + "edge_mask",
                    "kanops.interpret.prune(model, x, threshold=0) folds it into weights that are "
                    "neither tied nor parametrised.",
                )
        super()._save_to_state_dict(destination, prefix, keep_vars)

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

    def _match_tables(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Takes the tables of a frozen layer's checkpoint, and drops those of other weights."""
        tables = find_child(self, frozen.CHILD)
        of_tables = f"{prefix}{frozen.CHILD}."
        if tables is None and of_tables + "taps" in state_dict:
            tables = frozen.EdgeTables()
            self.add_module(frozen.CHILD, tables)
        if tables is not None and any(key.startswith(prefix) for key in state_dict):
            tables.match_checkpoint(state_dict, of_tables, like=next(self.parameters()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        before = {name: weakref.ref(p) for name, p in self.named_parameters()}
        saved = {
            name: state_dict[prefix + name] for name in self.AXES if prefix + name in state_dict
        }
        self._match_checkpoint(saved)
        self._match_tables(state_dict, prefix)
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
        if self.edge_mask is not None and "edge_mask" in saved:
            self._mask_is_folded = not self._needs_mask()

    def _settings(self) -> dict[str, Any]:
        return {}

    def extra_repr(self) -> str:
        settings = {"in_features": self.in_features, "out_features": self.out_features}
        settings |= self._settings() | {"bias": self.bias is not None}
        if self.groups is not None:
            settings["groups"] = self.groups
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
