"""KAN convolutions."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.backends.checks import check_input, result_dtype
from kanops.backends.convolution import Window
from kanops.nn.base import Device, whole_number
from kanops.nn.mixture import LAYERS, fusable_edges
from kanops.nn.spline import KANLinear
from kanops.ops.convolution import convolve
from kanops.reference.convolution import patches
from kanops.torch_private import has_hooks

Size = int | Sequence[int]
CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_PADDING_MODES = ("zeros", "reflect", "replicate", "circular")
_GRID_SAMPLES = 8192


def is_channels_last(x: Tensor) -> bool:
    return x.dim() > 3 and x.movedim(1, -1).is_contiguous() and not x.is_contiguous()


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
        self.in_channels = whole_number("in_channels", in_channels)
        self.out_channels = whole_number("out_channels", out_channels)
        self.groups = whole_number("groups", groups)
        if in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups={groups} must divide {in_channels} and {out_channels} channels"
            )
        self.kernel_size = self._each("kernel_size", kernel_size, 1)
        self.stride, self.dilation = (
            self._each("stride", stride, 1),
            self._each("dilation", dilation, 1),
        )
        if isinstance(padding, str) and (
            padding not in ("same", "valid") or (padding == "same" and max(self.stride) > 1)
        ):
            raise ValueError(
                f'padding must be numbers, "valid", or "same" with no stride; got {padding!r}'
            )
        self.padding = padding if isinstance(padding, str) else self._each("padding", padding, 0)
        bases = [name for name in LAYERS if name != "linear"]
        for name, value, known in (
            ("padding_mode", padding_mode, _PADDING_MODES),
            ("basis", basis, bases),
        ):
            if value not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}; got {value!r}")
        self.padding_mode = padding_mode
        widths = (in_channels // groups * math.prod(self.kernel_size), out_channels // groups)
        options |= {"bias": bias, "device": device, "dtype": dtype}
        self.layer: Any = LAYERS[basis](*widths, groups=groups if groups > 1 else None, **options)

    def _each(self, name: str, value: Size, least: int) -> tuple[int, ...]:
        values = value if isinstance(value, Sequence) else [value] * self.DIMENSIONS
        if len(values) != self.DIMENSIONS:
            raise ValueError(f"{name} must be one number or {self.DIMENSIONS}, got {value}")
        return tuple(whole_number(name, v, least) for v in values)

    def _window(self) -> Window:
        return Window(list(self.kernel_size), list(self.stride), list(self.dilation))

    def _padded(self, x: Tensor) -> Tensor:
        """Checked, and with a batch dimension."""
        check_input(x, next(self.layer.parameters()), ())
        dims = len(self.kernel_size)
        if not dims < x.dim() <= dims + 2 or x.shape[-dims - 1] != self.in_channels:
            raise ValueError(
                f"the input must have shape ([batch,] {self.in_channels}{', size' * dims}); "
                f"got {tuple(x.shape)}"
            )
        spans = [d * (k - 1) for k, d in zip(self.kernel_size, self.dilation, strict=True)]
        if isinstance(self.padding, str):
            totals = spans if self.padding == "same" else [0] * dims
        else:
            totals = [2 * amount for amount in self.padding]
        x = x if x.dim() == dims + 2 else x.unsqueeze(0)
        if any(totals):
            amounts = [n for total in reversed(totals) for n in (total // 2, total - total // 2)]
            x = functional.pad(x, amounts, self.padding_mode.replace("zeros", "constant"))
        if any(n <= span for n, span in zip(x.shape[2:], spans, strict=True)):
            raise ValueError(f"the padded input, {tuple(x.shape[2:])}, is smaller than the kernel")
        return x

    def forward(self, x: Tensor) -> Tensor:
        padded, layer, window = self._padded(x), self.layer, self._window()
        other_base = isinstance(layer, KANLinear) and type(layer).forward is KANLinear.forward
        edges = layer._edges() if other_base and not has_hooks(layer) else fusable_edges(layer)
        if edges is None:  # a norm, a hook or a formula has to see the patches
            rows = patches(padded, *window).unflatten(-1, layer.input_shape)
            y = layer(rows).flatten(1 + self.DIMENSIONS).movedim(-1, 1)
            y = y if is_channels_last(x) else y.contiguous()
        else:
            y = convolve(padded, edges, window, result_dtype(x, edges.weight), is_channels_last(x))
            if other_base and edges.base is None:
                weight = layer._masked(layer.base_weight).view(self.out_channels, -1, *window.size)
                steps = (window.stride, 0, window.dilation, self.groups)
                y = y + CONVOLUTIONS[self.DIMENSIONS](layer._activate(padded), weight, None, *steps)
        return y if x.dim() == y.dim() else y.squeeze(0)

    def _spline(self, method: str) -> KANLinear:
        if not isinstance(self.layer, KANLinear):
            raise TypeError(
                f'{method} is for basis="spline"; {type(self.layer).__name__} has no grid'
            )
        return self.layer

    @torch.no_grad()
    def update_grid(self, x: Tensor, margin: float = 0.01) -> None:
        """Moves each channel's knots to the quantiles of its values in x, keeping the function.

        Args:
            x: An input of the convolution.
            margin: How far the outer knots lie beyond the samples.
        """
        layer, pixels = self._spline("update_grid"), self._padded(x).movedim(1, -1).flatten(0, -2)
        if len(pixels) > _GRID_SAMPLES:
            ranks = (
                torch.arange(_GRID_SAMPLES, device=x.device)
                * (len(pixels) - 1)
                // (_GRID_SAMPLES - 1)
            )
            pixels = pixels.sort(0).values[ranks]
        samples = pixels.repeat_interleave(math.prod(self.kernel_size), 1)
        layer.update_grid(samples.unflatten(1, layer.input_shape), margin)

    def refine(self, grid_size: int) -> None:
        """Splits the grid, keeping the function. Make a new optimiser afterwards.

        Args:
            grid_size: The new number of intervals.
        """
        self._spline("refine").refine(grid_size)

    def extra_repr(self) -> str:
        names = ("kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{self.in_channels}, {self.out_channels}, {settings}"


class KANConv1d(KANConv):
    """A KAN convolution over ([batch,] channels, length), with `KANConv2d`'s arguments."""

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
    """

    DIMENSIONS = 2


class KANConv3d(KANConv):
    """A KAN convolution over ([batch,] channels, depth, height, width), like `KANConv2d`."""

    DIMENSIONS = 3
