"""A stack of spline layers."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from kanops.arguments import check_integer
from kanops.backends.checks import check_input
from kanops.nn import distributed, loaders
from kanops.nn.initialization import Initializable
from kanops.nn.products import Products
from kanops.nn.spline import KANLinear
from kanops.ops.modes import is_eager
from kanops.torch_private import get_buffer

Width = int | Sequence[int]
_SCALINGS = ("input_scaling", "output_scaling")
_SAMPLED_VALUES = 16


class SplineStack(Initializable):
    """What networks of spline layers share. `_stages` run one after another."""

    def _stages(self) -> Iterable[nn.Module]:
        raise NotImplementedError

    def _standardize(self, x: Tensor) -> Tensor:
        return x

    def _splines(self) -> list[KANLinear]:
        return [layer for layer in self._stages() if isinstance(layer, KANLinear)]

    def __getattr__(self, name: str) -> Any:
        # These are not properties, since a user's subclass may assign these.
        if name in ("grid_size", "spline_order") and self._splines():
            return getattr(self._splines()[0], name)
        return super().__getattr__(name)

    @torch.no_grad()
    def update_grid(self, x: Tensor, margin: float = 0.01) -> None:
        """Fits each layer's grid to what reaches it.

        Args:
            x: (..., inputs) samples.
            margin: How far the outer knots lie beyond the samples.
        """
        x = self._standardize(x)
        for layer in self._stages():
            if isinstance(layer, KANLinear):
                layer.update_grid(x, margin)
            x = distributed.call_unsharded(layer, x)

    def refine(self, grid_size: int) -> None:
        """Refines every layer, keeping the function. Make a new optimiser afterwards.

        Args:
            grid_size: The new number of intervals.
        """
        for layer in self._splines():
            layer.refine(grid_size)

    def regularization_loss(
        self, regularize_activation: float = 1.0, regularize_entropy: float = 1.0
    ) -> Tensor:
        """Returns the sum of the layers' `regularization_loss`."""
        weights = (regularize_activation, regularize_entropy)
        return torch.stack([layer.regularization_loss(*weights) for layer in self._splines()]).sum()


def _node_arities(width: Width, arity: int) -> list[int]:
    """Returns the number of factors in each node of a layer. A plain sum has one."""
    if not isinstance(width, Sequence):
        return [1] * check_integer("a width", width)
    if len(width) == 2:
        sums, products = (check_integer("a count", count, least=0) for count in width)
        if sums or products:
            return [1] * sums + [arity] * products
    raise ValueError(f"a width is a number or [sums, products], with a node; got {width}")


class KAN(SplineStack):
    """`KANLinear` layers from (..., first width) to (..., last), with efficient-kan's arguments.

    Args:
        layers_hidden: The widths. One after the first may be [sums, products], as in KAN 2.0.
        grid_size: This and the next seven are `KANLinear`'s.
        spline_order: The splines' degree.
        scale_noise: The size of the splines' starting noise.
        scale_base: Multiplies the starting base weights.
        scale_spline: Multiplies the splines' starting scale.
        base_activation: The class of the base branch's activation.
        grid_eps: The share of an even grid in `update_grid`'s knots.
        grid_range: Where the starting grid lies.
        mult_arity: The factors of each product.
        scaling: Whether `input_scaling` and `output_scaling`, which `kanops.fit` may set, are in
            the `state_dict` from the start. Loaders that fill in a fresh model's keys need that.
        **options: `bias`, `groups`, `device` and `dtype`, for each layer.

    Examples:
        >>> model = kanops.KAN([2, 5, 1], grid_size=3)
        >>> model.refine(6)
        >>> model.grid_size, model(torch.randn(8, 2)).shape
        (6, torch.Size([8, 1]))
    """

    # (2, width) means and spreads, which `kanops.fit` sets for data that are far from unit size.
    input_scaling: Tensor | None
    output_scaling: Tensor | None

    INITIALIZED = _SCALINGS
    _declares_scaling = False
    _first_values: list[float] | None = None

    def __init__(
        self,
        layers_hidden: Sequence[Width],
        grid_size: int = 5,
        spline_order: int = 3,
        scale_noise: float = 0.1,
        scale_base: float = 1.0,
        scale_spline: float = 1.0,
        base_activation: Callable[[], nn.Module] = nn.SiLU,
        grid_eps: float = 0.02,
        grid_range: Sequence[float] = (-1, 1),
        *,
        mult_arity: int = 2,
        scaling: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        if len(layers_hidden) < 2:
            raise ValueError(
                f"layers_hidden needs an input and an output width, got {layers_hidden}"
            )
        arity = check_integer("mult_arity", mult_arity, least=2)
        nodes = [_node_arities(width, arity) for width in layers_hidden]
        if max(nodes[0]) > 1:
            raise ValueError(f"the inputs cannot be products, got {layers_hidden[0]}")
        options |= {
            "base_activation": base_activation,
            "grid_eps": grid_eps,
            "grid_range": grid_range,
        }
        settings = (grid_size, spline_order, scale_noise, scale_base, scale_spline)
        for name in _SCALINGS:
            self.register_buffer(name, None)
        self.layers = nn.ModuleList()
        for inputs, outputs in pairwise(nodes):
            self.layers.append(KANLinear(len(inputs), sum(outputs), *settings, **options))
            if max(outputs) > 1:
                self.layers.append(Products(outputs, options.get("device")))
        self._declares_scaling = scaling
        if scaling:
            for name, width in zip(_SCALINGS, (nodes[0], nodes[-1]), strict=True):
                setattr(self, name, self._new_scaling((2, len(width))))
            self._initialize(_SCALINGS)
        self._first_values = self._sample_values()

    def _sample_values(self) -> list[float] | None:
        """Returns a few numbers of each weight, or None if they cannot be read."""
        weights = [t for layer in self._splines() for t in (layer.base_weight, layer.spline_weight)]
        if not weights or not is_eager(*weights) or any(t.is_meta for t in weights):
            return None
        samples = [t.detach().flatten()[:_SAMPLED_VALUES].float().cpu() for t in weights]
        return torch.cat(samples).tolist()

    def _is_as_made(self) -> bool:
        """Whether nothing has been trained or loaded into it."""
        return self._first_values is not None and self._sample_values() == self._first_values

    def _new_scaling(self, shape: Sequence[int]) -> Tensor:
        like = next(self.parameters())  # It may be a shard, which the scaling must not be.
        return torch.empty(shape, dtype=like.dtype, device=like.device)

    def _fill(self, name: str, tensor: Tensor) -> None:
        mean, spread = tensor
        mean.zero_()
        spread.fill_(1)

    def _set_scaling(self, name: str, scaling: Tensor | None) -> None:
        """None means no scaling, which a network that declares its scalings still has to store."""
        if scaling is None and self._declares_scaling:
            self._initialize([name])
        else:
            setattr(self, name, scaling)

    def _stages(self) -> Iterable[nn.Module]:
        return self.layers

    def _standardize(self, x: Tensor) -> Tensor:
        if (scaling := get_buffer(self, "input_scaling")) is None:
            return x
        check_input(x, scaling, tuple(scaling.shape[1:]))
        mean, spread = scaling[0], scaling[1]
        return (x - mean) / spread

    def forward(self, x: Tensor, update_grid: bool = False) -> Tensor:
        if update_grid:
            self.update_grid(x)
        x = self._standardize(x)
        for layer in self.layers:
            x = layer(x)
        scaling = get_buffer(self, "output_scaling")
        if scaling is None:
            return x
        mean, spread = scaling[0], scaling[1]
        return x * spread + mean

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _SCALINGS:  # An older pickle lacks them.
            self.register_buffer(name, get_buffer(self, name))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name in _SCALINGS:
            if get_buffer(self, name) is not None and not self._declares_scaling:
                remedy = "For those, build the network as KAN(..., scaling=True)."
                loaders.warn_of_dropped_key(prefix + name, remedy)
                break
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        of_layers = (t for key, t in state_dict.items() if key.startswith(prefix + "layers."))
        if (like := next(of_layers, None)) is not None:
            for name in _SCALINGS:
                saved = state_dict.get(prefix + name)
                if saved is None and self._declares_scaling:
                    shape = getattr(self, name).shape
                    saved = torch.empty(shape, dtype=like.dtype, device=like.device)
                    self._fill(name, saved)
                    state_dict[prefix + name] = saved
                setattr(self, name, None if saved is None else self._new_scaling(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
