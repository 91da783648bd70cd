"""A stack of spline layers."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.spline import KANLinear


class KAN(nn.Module):
    """`KANLinear` layers through the widths in `layers_hidden`, with efficient-kan's arguments.

    Other keywords (`bias`, `groups`, `device`, `dtype`) go to each layer.
    """

    def __init__(
        self,
        layers_hidden: Sequence[int],
        grid_size: int = 5,
        spline_order: int = 3,
        scale_noise: float = 0.1,
        scale_base: float = 1.0,
        scale_spline: float = 1.0,
        base_activation: Callable[[], nn.Module] = nn.SiLU,
        grid_eps: float = 0.02,
        grid_range: Sequence[float] = (-1, 1),
        **options: Any,
    ) -> None:
        super().__init__()
        if len(layers_hidden) < 2:
            raise ValueError(
                f"layers_hidden needs an input and an output width, got {layers_hidden}"
            )
        options |= {
            "base_activation": base_activation,
            "grid_eps": grid_eps,
            "grid_range": grid_range,
        }
        scales = (scale_noise, scale_base, scale_spline)
        self.layers = nn.ModuleList(
            KANLinear(inputs, outputs, grid_size, spline_order, *scales, **options)
            for inputs, outputs in pairwise(layers_hidden)
        )

    def _splines(self) -> list[KANLinear]:
        return [layer for layer in self.layers if isinstance(layer, KANLinear)]

    def forward(self, x: Tensor, update_grid: bool = False) -> Tensor:
        if update_grid:
            self.update_grid(x)
        for layer in self.layers:
            x = layer(x)
        return x

    @torch.no_grad()
    def update_grid(self, x: Tensor, margin: float = 0.01) -> None:
        """Fits each layer's grid to what reaches it from x."""
        for layer in self.layers:
            if isinstance(layer, KANLinear):
                layer.update_grid(x, margin)
            x = layer(x)

    def refine(self, grid_size: int) -> None:
        """Refines every layer, keeping the function. Make a new optimiser afterwards."""
        for layer in self._splines():
            layer.refine(grid_size)

    def regularization_loss(
        self, regularize_activation: float = 1.0, regularize_entropy: float = 1.0
    ) -> Tensor:
        weights = (regularize_activation, regularize_entropy)
        return torch.stack([layer.regularization_loss(*weights) for layer in self._splines()]).sum()
