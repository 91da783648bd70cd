"""The Gaussian radial-basis layer."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_integer, check_interval
from kanops.backends.checks import check_input, result_dtype
from kanops.edges import Edges
from kanops.nn.base import Device, EdgeLayer
from kanops.ops.layer import layer
from kanops.reference.layer import edge_values, linear
from kanops.torch_private import get_tensors

_INITIAL_NOISE = 0.1  # The bumps start small beside the linear map.


class RBFKANLinear(EdgeLayer):
    """y[o] = bias[o] + sum_i base_weight[o, i] SiLU(x[i]) + sum_m weight[o, i, m] g_m(x[i]).

    The g_m(x) = exp(-((x - c_m) / width)^2) have `centres` even centres on `grid_range`, and
    `width` defaults to their spacing. With `layer_norm=True` they see LayerNorm(x), as in FastKAN.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        centres: How many Gaussians an edge has.
        grid_range: The first centre and the last.
        width: Of each Gaussian.
        base: Whether there is a SiLU branch.
        layer_norm: See above.
        bias: Whether a bias is added.
        groups: So many independent layers in one, from (..., groups, in) to (..., groups, out).
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = kanops.RBFKANLinear(4, 2, centres=6, layer_norm=True)
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi", "base_weight": "oi"}

    FUNCTION = staticmethod(functional.rbf)
    COEFFICIENTS = ("weight", "base_weight")
    INITIALIZED = ("grid", "weight", "base_weight", "bias")

    grid: Tensor  # (centres, 2): each centre and its inverse width
    base_weight: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        centres: int = 8,
        grid_range: Sequence[float] = (-2, 2),
        width: float | None = None,
        *,
        base: bool = True,
        layer_norm: bool = False,
        bias: bool = True,
        groups: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, groups, device, dtype)
        self.centres = check_integer("centres", centres, least=2)
        self.grid_range = check_interval("grid_range", grid_range)
        low, high = self.grid_range
        self.width = (high - low) / (self.centres - 1) if width is None else float(width)
        if not 0 < self.width < math.inf:
            raise ValueError(f"width must be positive and finite, got {width}")
        if layer_norm and groups is not None:
            raise ValueError("layer_norm cannot be combined with groups")
        if layer_norm and self.in_features == 1:
            erased = "layer_norm=True turns a single input into a constant; leave it out"
            if not base:
                raise ValueError(erased)
            warnings.warn(erased, stacklevel=2)
        self.weight = self._new_parameter(self.centres, device=device, dtype=dtype)
        base_weight = self._new_parameter(device=device, dtype=dtype) if base else None
        self.register_parameter("base_weight", base_weight)
        self.register_buffer("grid", self.weight.new_empty(self.centres, 2))
        self.norm = nn.LayerNorm(in_features, device=device, dtype=dtype) if layer_norm else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws a nearly linear map: in the base branch if there is one, else in the bumps."""
        self._initialize(self.INITIALIZED)
        if self.norm is not None:
            self.norm.reset_parameters()

    def _fill(self, name: str, tensor: Tensor) -> None:
        per_input = 1 / math.sqrt(self.in_features)
        if name == "grid":
            low, high = self.grid_range
            centres = torch.linspace(low, high, self.centres, dtype=torch.float64, device="cpu")
            tensor[:, 0].copy_(centres)
            tensor[:, 1] = 1 / self.width
        elif name == "weight":
            tensor.normal_(std=_INITIAL_NOISE * per_input)
            if self.base_weight is None:
                ramp = torch.linspace(-1, 1, self.centres, device="cpu").to(tensor)
                tensor.add_(torch.randn_like(tensor[..., :1]) * ramp * per_input)
        elif name == "base_weight":
            tensor.uniform_(-1, 1).mul_(math.sqrt(6) * per_input)
        else:
            tensor.zero_()

    def _is_one_kernel(self) -> bool:
        return self.norm is None

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(get_tensors(self, ("weight", "grid", "base_weight", "bias")))

    def _kernel_edges(self) -> Edges:
        edges = self._edges()
        return edges if self.norm is None else edges.replace(base=None)

    def forward(self, x: Tensor, use_layernorm: bool = True) -> Tensor:
        if self.norm is None:
            return self._run_function(x)
        if not use_layernorm:
            return layer(x, self._edges())
        check_input(x, self.weight, self.input_shape)
        result_dtype(x, self.weight)  # Its errors are clearer than the norm's.
        y = self._run_kernel(self.norm(x.to(self.weight.dtype)))
        if self.base_weight is None:
            return y
        return y + linear(nn.functional.silu(x), self._apply_mask(self.base_weight))

    def _require_curves(self) -> None:
        if self.norm is not None:
            raise ValueError("with layer_norm=True an edge depends on all inputs, so has no curve")

    def _can_shrink(self, axis: str) -> bool:
        return self.norm is None or axis == "o"

    def _edge_values(self, x: Tensor) -> Tensor:
        edges = self._edges()
        if self.norm is None:
            return edge_values(x, edges)
        values = edge_values(self.norm(x), edges.replace(base=None))
        if edges.base is not None:
            values = values + edges.base * nn.functional.silu(x).unsqueeze(-2)
        return values

    def _settings(self) -> dict[str, Any]:
        return {"centres": self.centres, "grid_range": self.grid_range}
