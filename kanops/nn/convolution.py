"""KAN convolutions."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.arguments import check_choice, check_integer
from kanops.backends.checks import check_input, result_dtype
from kanops.backends.convolution import Window, is_channels_last
from kanops.nn.base import Device
from kanops.nn.registry import KAN_LAYERS, fusable_edges
from kanops.nn.spline import KANLinear
from kanops.ops.convolution import convolve
from kanops.reference.convolution import patches
from kanops.torch_private import is_wrapped

Size = int | Sequence[int]
CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_PADDING_MODES = ("zeros", "reflect", "replicate", "circular")
_GRID_SAMPLES = 8192  # So many quantiles of each channel stand for all its pixels.


def padding_amounts(padding: Sequence[int] | str, window: Window) -> list[int]:
    """Turns a convolution's `padding` into the argument of `functional.pad`."""
    if padding == "same":
        totals = window.spans()
    elif isinstance(padding, str):
        totals = [0] * len(window.size)
    else:
        totals = [2 * amount for amount in padding]
    amounts = []
    for total in reversed(totals):
        amounts += [total // 2, total - total // 2]
    return amounts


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
        self.kernel_size = self._per_dimension("kernel_size", kernel_size, least=1)
        self.stride = self._per_dimension("stride", stride, least=1)
        self.dilation = self._per_dimension("dilation", dilation, least=1)
        self.padding = self._check_padding(padding)
        check_choice("padding_mode", padding_mode, _PADDING_MODES)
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

    def _per_dimension(self, name: str, value: Size, least: int) -> tuple[int, ...]:
        values = value if isinstance(value, Sequence) else [value] * self.DIMENSIONS
        if len(values) != self.DIMENSIONS:
            raise ValueError(f"{name} must be one number or {self.DIMENSIONS}, got {value}")
        return tuple(check_integer(name, v, least) for v in values)

    def _check_padding(self, padding: Size | str) -> tuple[int, ...] | str:
        if not isinstance(padding, str):
            return self._per_dimension("padding", padding, least=0)
        if padding == "valid" or (padding == "same" and max(self.stride) == 1):
            return padding
        raise ValueError(
            f'padding must be numbers, "valid", or "same" with no stride; got {padding!r}'
        )

    def _window(self) -> Window:
        return Window(list(self.kernel_size), list(self.stride), list(self.dilation))

    def _pad(self, x: Tensor, window: Window) -> Tensor:
        """Checks x, and returns it padded and with a batch dimension."""
        check_input(x, x, ())  # The layer checks the device: if offloaded, it has none until then.
        dims = len(self.kernel_size)
        if not dims < x.dim() <= dims + 2 or x.shape[-dims - 1] != self.in_channels:
            raise ValueError(
                f"the input must have shape ([batch,] {self.in_channels}{', size' * dims}); "
                f"got {tuple(x.shape)}"
            )
        if x.dim() == dims + 1:
            x = x.unsqueeze(0)
        amounts = padding_amounts(self.padding, window)
        if any(amounts):
            mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
            x = functional.pad(x, amounts, mode)
        if min(window.output_size(x.shape[2:])) < 1:
            raise ValueError(f"the padded input, {tuple(x.shape[2:])}, is smaller than the kernel")
        return x

    def forward(self, x: Tensor) -> Tensor:
        window = self._window()
        padded = self._pad(x, window)
        layer = self.layer
        # torch has no such format for one dimension of space.
        channels_last = x.dim() > 3 and is_channels_last(x)
        # A spline layer's own base activation, whatever it is, can run on the image itself.
        is_spline = isinstance(layer, KANLinear) and layer._effective_forward() is KANLinear.forward
        edges = layer._edges() if is_spline and not is_wrapped(layer) else fusable_edges(layer)
        if edges is None:  # A norm, a hook or a formula has to see the patches.
            rows = patches(padded, *window).unflatten(-1, layer.input_shape)
            y = layer(rows).flatten(1 + self.DIMENSIONS).movedim(-1, 1)
            y = y if channels_last else y.contiguous()
        else:
            y = convolve(padded, edges, window, result_dtype(x, edges.weight), channels_last)
            if is_spline and edges.base is None:
                y = y + self._base_branch(padded)
        return y if x.dim() == y.dim() else y.squeeze(0)

    def _base_branch(self, padded: Tensor) -> Tensor:
        layer = self.layer
        weight = layer._apply_mask(layer.base_weight).view(self.out_channels, -1, *self.kernel_size)
        return CONVOLUTIONS[self.DIMENSIONS](
            layer._activate(padded),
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
        pixels = self._pad(x, self._window()).movedim(1, -1).flatten(0, -2)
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
        basis: "spline", "taylor", "cheby", "jacobi", "fourier", "rbf" or "wavelet".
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
