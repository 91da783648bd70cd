"""The B-spline layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_integer, check_interval
from kanops.backends.checks import check_input
from kanops.backends.convolution import shared_knots
from kanops.bases import MAX_SPLINE_ORDER
from kanops.edges import Edges
from kanops.linalg import solve_gram
from kanops.nn import distributed, knots
from kanops.nn.base import Device, EdgeLayer
from kanops.nn.stale_optimizers import replace_tensor
from kanops.reference.layer import linear, scaled_weight
from kanops.reference.spline import spline_basis
from kanops.torch_private import get_tensors, has_bare_child

# For each sample. Where the samples leave coefficients open, it picks those of least norm.
_RIDGE = 1e-12


class KANLinear(EdgeLayer):
    """`y[o] = sum_i base_weight[o, i] SiLU(x[i]) + spline_scaler[o, i] spline[o, i](x[i])`.

    It takes efficient-kan's arguments, has its `state_dict` and computes its function. The knots
    run `spline_order` steps past each end of `grid_range`; the splines fade to zero over those.
    SiLU is fused into the kernel. Any other `base_activation` costs one more matrix product.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        grid_size: The spans on `grid_range`.
        spline_order: The degree, from 1 to 5.
        scale_noise: The size of the splines at the start.
        scale_base: Multiplies the base branch's start.
        scale_spline: Multiplies the splines' start.
        enable_standalone_scale_spline: Whether there is a `spline_scaler`.
        base_activation: Makes the base branch's function.
        grid_eps: In `update_grid`, from 0 for knots at quantiles to 1 for even ones.
        grid_range: Where the inputs are expected.
        bias: Whether a bias is added.
        groups: So many independent layers in one, from (..., groups, in) to (..., groups, out).
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer, x = kanops.KANLinear(4, 2, grid_size=8), torch.randn(100, 4)
        >>> layer(x).shape
        torch.Size([100, 2])
        >>> layer.update_grid(x)
        >>> layer.fraction_outside_grid(x)
        0.0
    """

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {
        "base_weight": "oi",
        "spline_weight": "oi",
        "spline_scaler": "oi",
        "grid": "i",
    }

    FUNCTION = staticmethod(functional.spline)
    COEFFICIENTS = ("spline_weight", "base_weight")
    INITIALIZED = ("grid", "base_weight", "spline_weight", "spline_scaler", "bias")

    grid: Tensor
    spline_scaler: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        grid_size: int = 5,
        spline_order: int = 3,
        scale_noise: float = 0.1,
        scale_base: float = 1.0,
        scale_spline: float = 1.0,
        enable_standalone_scale_spline: bool = True,
        base_activation: Callable[[], nn.Module] = nn.SiLU,
        grid_eps: float = 0.02,
        grid_range: Sequence[float] = (-1, 1),
        *,
        bias: bool = False,
        groups: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, groups, device, dtype)
        self.grid_size = check_integer("grid_size", grid_size)
        self.spline_order = check_integer("spline_order", spline_order, 1, MAX_SPLINE_ORDER)
        if not 0 <= grid_eps <= 1:
            raise ValueError(f"grid_eps must be from 0 to 1, got {grid_eps}")
        if isinstance(base_activation, nn.Module):
            raise TypeError("base_activation must be a class such as nn.SiLU, not an instance")
        self.scale_noise = scale_noise
        self.scale_base = scale_base
        self.scale_spline = scale_spline
        self.enable_standalone_scale_spline = enable_standalone_scale_spline
        self.base_activation = base_activation()
        self.grid_eps = grid_eps
        self.grid_range = check_interval("grid_range", grid_range)

        bases = self.grid_size + self.spline_order
        self.base_weight = self._new_parameter(device=device, dtype=dtype)
        self.spline_weight = self._new_parameter(bases, device=device, dtype=dtype)
        scaler = self._new_parameter(device=device, dtype=dtype)
        self.register_parameter("spline_scaler", scaler if enable_standalone_scale_spline else None)
        self.register_buffer("grid", scaler.new_empty(*self.input_shape, bases + spline_order + 1))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Sets an even grid, a base branch that keeps the variance, and splines near zero."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        per_input = 1 / math.sqrt(self.in_features)
        if name == "grid":
            tensor.copy_(knots.even_knots(*self.grid_range, self.grid_size, self.spline_order))
        elif name == "base_weight":
            tensor.uniform_(-1, 1).mul_(self.scale_base * math.sqrt(6) * per_input)
        elif name == "spline_weight":
            tensor.uniform_(-0.5, 0.5).mul_(self.scale_noise / self.grid_size)
            if self.spline_scaler is None:
                tensor.mul_(self.scale_spline * per_input)
        elif name == "spline_scaler":
            tensor.fill_(self.scale_spline * per_input)
        else:
            tensor.zero_()

    def _is_one_kernel(self) -> bool:
        return has_bare_child(self, "base_activation", nn.SiLU)

    def _arguments(self) -> tuple[Any, ...]:
        weight, grid, base, scaler, bias = get_tensors(
            self, ("spline_weight", "grid", "base_weight", "spline_scaler", "bias")
        )
        # The function would take other shapes for another order.
        if grid.shape[-1] - weight.shape[-1] != self.spline_order + 1:
            raise ValueError(
                f"the layer's grid has shape {tuple(grid.shape)}, expected "
                f"{weight.shape[-1] + self.spline_order + 1} knots for {weight.shape[-1]} splines "
                f"of order {self.spline_order}"
            )
        return weight, grid, base, scaler, bias

    def _all_edges(self) -> Edges:
        edges = super()._all_edges()
        return edges if self._is_one_kernel() else edges.replace(base=None)

    def _activate(self, x: Tensor) -> Tensor:
        # The kernel has saved x, which an in-place activation would overwrite.
        inplace = getattr(self.base_activation, "inplace", False)
        return self.base_activation(x.clone() if inplace else x)

    def forward(self, x: Tensor) -> Tensor:
        if self._is_one_kernel():
            return self._run_function(x)
        y = self._run_kernel(x)
        return y + linear(self._activate(x), self._apply_mask(self.base_weight))

    def _edge_values(self, x: Tensor) -> Tensor:
        values = super()._edge_values(x)
        if self._is_one_kernel():
            return values
        return values + self._apply_mask(self.base_weight) * self._activate(x).unsqueeze(-2)

    def _flatten_samples(self, x: Tensor, peers: distributed.Peers) -> Tensor:
        check_input(x, self.grid, self.input_shape)
        samples = peers.gather(x.detach().reshape(-1, math.prod(self.input_shape)))
        if not samples.numel():
            raise ValueError("x holds no samples")
        return samples

    @torch.no_grad()
    def update_grid(self, x: Tensor, margin: float = 0.01) -> None:
        """Moves the knots to the quantiles of x, and refits the splines to their old values on x.

        The parameters are changed in place, so an optimiser carries on; its running averages
        describe the old bases for a few steps. An input that is constant in x keeps its knots.
        Under DDP or `fully_shard` every rank must call it, and x stands for all their samples.
        """
        self._require_stored("update_grid", "spline_weight", "grid")
        peers = distributed.find_sampling_peers(self, "update_grid")
        samples = knots.to_float64_device(self._flatten_samples(x, peers))
        margins = torch.tensor([margin], dtype=torch.float64, device=samples.device)
        margin = float(peers.gather(margins).max())
        if not samples.isfinite().all():
            raise ValueError("update_grid needs finite samples, but x holds NaN or infinity")
        if not 0 <= margin < math.inf:
            raise ValueError(f"margin must be a finite number from 0, got {margin}")
        old = self._knots_by_input()
        new = knots.quantile_knots(samples, old, self.spline_order, self.grid_eps, margin)
        weight = self._refit_weight(peers.read(self, "spline_weight"), new, samples)
        # Autograd does not see this, so a pending backward pass differentiates the refitted layer.
        peers.write(self, "spline_weight", weight)
        self.grid.data.copy_(new.view_as(self.grid))
        shared_knots.forget(self.grid)

    @torch.no_grad()
    def refine(self, grid_size: int) -> None:
        """Splits the grid into `grid_size` intervals.

        The old knots stay, so the function is the same everywhere. (With fewer intervals it is the
        least-squares fit.) `spline_weight` becomes a new parameter: make a new optimiser.
        """
        grid_size = check_integer("grid_size", grid_size)
        self._require_stored("refine", "spline_weight", "grid")
        distributed.find_peers(self, "refine").prepare_new_parameters("refine")
        new = knots.resize_knots(self._knots_by_input(), self.spline_order, grid_size)
        weight = self._refit_weight(self.spline_weight, new, None)
        self._set_grid(new.view(*self.input_shape, -1).to(self.grid), weight)

    def _knots_by_input(self) -> Tensor:
        return knots.to_float64_device(self.grid.flatten(0, -2))

    def _refit_weight(self, weight: Tensor, new: Tensor, samples: Tensor | None) -> Tensor:
        by_input = knots.to_float64_device(weight.transpose(-2, -3))
        old = self._knots_by_input()
        weight = knots.refit(by_input.flatten(0, -3), old, new, self.spline_order, samples)
        if not (weight.isfinite().all() and new.isfinite().all()):
            raise ValueError(f"the new grid or its weights would not be finite in {new.dtype}")
        return weight.view(*by_input.shape[:-1], -1).transpose(-2, -3).to(self.grid.device)

    def _set_grid(self, grid: Tensor, weight: Tensor) -> None:
        replace_tensor(self, "grid", grid)
        replace_tensor(self, "spline_weight", weight)
        self.grid_size = weight.shape[-1] - self.spline_order

    def _match_checkpoint(self, saved: dict[str, Tensor]) -> None:
        """Also takes the grid size of a refined layer's checkpoint."""
        super()._match_checkpoint(saved)
        shared_knots.forget(self.grid)
        grid, weight = saved.get("grid"), saved.get("spline_weight")
        if grid is None or weight is None or weight.shape[:-1] != self.edge_shape:
            return
        bases, knot_count = weight.shape[-1], grid.shape[-1]
        has_our_order = knot_count == bases + self.spline_order + 1
        if has_our_order and knot_count != self.grid.shape[-1]:
            self._set_grid(
                self.grid.new_zeros(*self.input_shape, knot_count),
                self.spline_weight.new_zeros(*self.edge_shape, bases),
            )

    def b_splines(self, x: Tensor) -> Tensor:
        """Evaluates every basis, as in efficient-kan: (..., inputs) -> (..., inputs, bases)."""
        check_input(x, self.grid, self.input_shape)
        return spline_basis(x, self.grid, self.spline_order)

    @property
    def scaled_spline_weight(self) -> Tensor:
        """`spline_weight` times `spline_scaler`: (out_features, in_features, bases)."""
        return scaled_weight(self._edges())

    def curve2coeff(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns least-squares coefficients, shaped like `spline_weight`, as in efficient-kan.

        Args:
            x: (samples, in_features) points.
            y: (samples, in_features, out_features) values of each edge's spline there.
        """
        bases = knots.to_float64_device(self.b_splines(x)).double().movedim(0, -1)
        if x.dim() != len(self.edge_shape) or y.shape != (*x.shape, self.out_features):
            raise ValueError(
                f"y must be (samples, ..., {self.out_features}) like x, got {tuple(y.shape)}"
            )
        gram = bases @ bases.mT
        right = bases @ knots.to_float64_device(y).double().movedim(0, -2)
        ridge = _RIDGE * len(x) * torch.eye(gram.shape[-1], device=gram.device)
        return solve_gram(gram + ridge, right).movedim(-1, -3).to(y).contiguous()

    def fraction_outside_grid(self, x: Tensor) -> float:
        """Returns the share of x's values outside their grid, where the splines fade out."""
        samples = self._flatten_samples(x, distributed.Peers())
        grid = self.grid.flatten(0, -2)
        low, high = grid[:, self.spline_order], grid[:, -1 - self.spline_order]
        return 1 - int(((low <= samples) & (samples <= high)).sum()) / samples.numel()

    def regularization_loss(
        self, regularize_activation: float = 1.0, regularize_entropy: float = 1.0
    ) -> Tensor:
        """efficient-kan's L1 and entropy penalty on the mean size of each edge's coefficients."""
        size = self._edges().weight.abs().mean(-1)
        return regularize_activation * size.sum() + regularize_entropy * entropy(size)

    def _settings(self) -> dict[str, Any]:
        return {"grid_size": self.grid_size, "spline_order": self.spline_order}


def entropy(sizes: Tensor) -> Tensor:
    """Returns the entropy of the sizes as shares of their sum.

    It and its gradient are finite where sizes are zero.
    """
    total = sizes.sum()
    share = sizes / torch.where(total > 0, total, 1)
    return -(share * torch.where(share > 0, share, 1).log()).sum()
