"""KAN convolutions."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_choice, check_integer
from kanops.backends.checks import check_input
from kanops.nn.base import Device
from kanops.nn.registry import KAN_LAYERS, fusable_edges
from kanops.nn.spline import KANLinear
from kanops.ops import windows
from kanops.ops.modes import trains_table
from kanops.ops.windows import Size
from kanops.torch_private import is_wrapped

CONVOLUTIONS = {1: nn.functional.conv1d, 2: nn.functional.conv2d, 3: nn.functional.conv3d}
_GRID_SAMPLES = 8192  # So many quantiles of each channel stand for all its pixels.


class KANConv(nn.Module):
    """Applies the KAN layer `self.layer` to each patch, with no unfolded copy of the input."""

    DIMENSIONS: ClassVar[int]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        basis: str = "spline",
        **options: Any,
    ) -> None:
        super().__init__()
        self.in_channels = check_integer("in_channels", in_channels)
        self.out_channels = check_integer("out_channels", out_channels)
        self.groups = check_integer("groups", groups)
        if in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups={groups} must divide {in_channels} and {out_channels} channels"
            )
        self.kernel_size = windows.per_dimension("kernel_size", kernel_size, self.DIMENSIONS, 1)
        self.stride = windows.per_dimension("stride", stride, self.DIMENSIONS, 1)
        self.dilation = windows.per_dimension("dilation", dilation, self.DIMENSIONS, 1)
        self.padding = windows.check_padding(padding, self.stride)
        check_choice("padding_mode", padding_mode, windows.PADDING_MODES)
        check_choice("basis", basis, tuple(KAN_LAYERS))
        self.padding_mode = padding_mode
        self.layer: Any = KAN_LAYERS[basis](
            in_channels // groups * math.prod(self.kernel_size),
            out_channels // groups,
            groups=groups if groups > 1 else None,
            bias=bias,
            device=device,
            dtype=dtype,
            **options,
        )

    def _check_input(self, x: Tensor) -> None:
        check_input(x, x, ())  # The layer checks the device: if offloaded, it has none until then.
        dims = len(self.kernel_size)
        if not dims < x.dim() <= dims + 2 or x.shape[-dims - 1] != self.in_channels:
            raise ValueError(
                f"the input must have shape ([batch,] {self.in_channels}{', size' * dims}); "
                f"got {tuple(x.shape)}"
            )

    def _pad(self, x: Tensor) -> Tensor:
        """Returns x padded, and with a batch dimension."""
        dims = len(self.kernel_size)
        window = windows.build_window(dims, self.kernel_size, self.stride, self.dilation)
        return windows.pad(x, window, self.padding, self.padding_mode)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        layer = self.layer
        # A spline layer's own base activation, whatever it is, can run on the image itself.
        is_spline = isinstance(layer, KANLinear) and layer._effective_forward() is KANLinear.forward
        edges = layer._edges() if is_spline and not is_wrapped(layer) else fusable_edges(layer)
        geometry = (self.kernel_size, self.stride, self.padding, self.dilation, self.padding_mode)
        if edges is None or trains_table(edges):  # A norm, a hook or a formula needs the patches.
            return functional.convolution(x, self._call_layer, *geometry)
        y = functional.convolution(x, edges, *geometry)
        if is_spline and edges.base is None:
            y = y + self._base_branch(x).view_as(y)
        return y

    def _call_layer(self, patches: Tensor) -> Tensor:
        return self.layer(patches.unflatten(-1, self.layer.input_shape))

    def _base_branch(self, x: Tensor) -> Tensor:
        layer = self.layer
        weight = layer._apply_mask(layer.base_weight).view(self.out_channels, -1, *self.kernel_size)
        return CONVOLUTIONS[self.DIMENSIONS](
            layer._activate(self._pad(x)),
            weight,
            stride=self.stride,
            dilation=self.dilation,
            groups=self.groups,
        )

    def _require_spline(self, method: str) -> KANLinear:
        if not isinstance(self.layer, KANLinear):
            raise TypeError(
                f'{method} is for basis="spline"; {type(self.layer).__name__} has no grid'
            )
        return self.layer._as_kanops()

    @torch.no_grad()
    def update_grid(self, x: Tensor, margin: float = 0.01) -> None:
        """Moves each channel's knots to the quantiles of its values in x, keeping the function.

        Args:
            x: An input of the convolution.
            margin: How far the outer knots lie beyond the samples.
        """
        layer = self._require_spline("update_grid")
        self._check_input(x)
        pixels = self._pad(x).movedim(1, -1).flatten(0, -2)
        if len(pixels) > _GRID_SAMPLES:
            steps = torch.arange(_GRID_SAMPLES, device=x.device)
            pixels = pixels.sort(0).values[steps * (len(pixels) - 1) // (_GRID_SAMPLES - 1)]
        samples = pixels.repeat_interleave(math.prod(self.kernel_size), 1)
        layer.update_grid(samples.unflatten(1, layer.input_shape), margin)

    def refine(self, grid_size: int) -> None:
        """Splits the grid, keeping the function. Make a new optimiser afterwards.

        Args:
            grid_size: The new number of intervals.
        """
        self._require_spline("refine").refine(grid_size)

    def extra_repr(self) -> str:
        names = ("kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{self.in_channels}, {self.out_channels}, {settings}"


class KANConv1d(KANConv):
    """A KAN convolution over ([batch,] channels, length), with `KANConv2d`'s arguments.

    Examples:
        >>> kanops.KANConv1d(2, 4, 3)(torch.randn(5, 2, 16)).shape
        torch.Size([5, 4, 14])
    """

    DIMENSIONS = 1


class KANConv2d(KANConv):
    """A KAN convolution over ([batch,] channels, height, width), with `nn.Conv2d`'s arguments.

    It maps ([batch,] in_channels, *space) to ([batch,] out_channels, *places), as `nn.Conv*d`
    does. The layer's inputs are (channel, position in the kernel). Padding pads x, so a padded
    zero adds each edge's value at zero.

    Args:
        in_channels: Channels of the input.
        out_channels: Channels of the output.
        kernel_size: One number, or one for each dimension of space.
        stride: Likewise.
        padding: Likewise, or "same" or "valid".
        dilation: Likewise.
        groups: Independent blocks of channels.
        bias: Whether to add a learned bias.
        padding_mode: "zeros", "reflect", "replicate" or "circular".
        device: Of the parameters.
        dtype: Of the parameters.
        basis: "spline", "taylor", "cheby", "jacobi", "polynomial", "fourier", "rbf" or "wavelet".
        **options: For that basis's layer, such as `grid_size` or `degree`.

    Examples:
        >>> conv = kanops.KANConv2d(3, 8, 3, padding=1, basis="cheby", degree=3)
        >>> conv(torch.randn(2, 3, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    DIMENSIONS = 2


class KANConv3d(KANConv):
    """A KAN convolution over ([batch,] channels, depth, height, width), like `KANConv2d`.

    Examples:
        >>> kanops.KANConv3d(1, 2, 2, stride=2)(torch.randn(1, 1, 4, 4, 4)).shape
        torch.Size([1, 2, 2, 2, 2])
    """

    DIMENSIONS = 3
