"""A convolution's geometry, from the arguments that `nn.Conv2d` takes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from kanops.arguments import check_choice, check_integer
from kanops.backends.convolution import Window

Size = int | Sequence[int]
Padding = tuple[int, ...] | str

PADDING_MODES = ("zeros", "reflect", "replicate", "circular")


def per_dimension(name: str, value: Size, dims: int, least: int) -> tuple[int, ...]:
    # A module's settings come here on each call, and have been through the rest before.
    is_tuple = type(value) is tuple and len(value) == dims
    if is_tuple and set(map(type, value)) == {int} and min(value) >= least:  # type: ignore[arg-type]
        return value  # type: ignore[return-value]
    values = value if isinstance(value, Sequence) else [value] * dims
    if len(values) != dims:
        raise ValueError(f"{name} must be one number or {dims}, got {value}")
    return tuple([check_integer(name, v, least) for v in values])


def check_padding(padding: Size | str, stride: Sequence[int]) -> Padding:
    if not isinstance(padding, str):
        return per_dimension("padding", padding, len(stride), least=0)
    if padding == "valid" or (padding == "same" and max(stride) == 1):
        return padding
    raise ValueError(f'padding must be numbers, "valid", or "same" with no stride; got {padding!r}')


def build_window(dims: int, kernel_size: Size, stride: Size, dilation: Size) -> Window:
    return Window(
        list(per_dimension("kernel_size", kernel_size, dims, least=1)),
        list(per_dimension("stride", stride, dims, least=1)),
        list(per_dimension("dilation", dilation, dims, least=1)),
    )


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


def pad(x: Tensor, window: Window, padding: Size | str, mode: str) -> Tensor:
    """Returns x padded, and with a batch dimension."""
    dims = len(window.size)
    if not dims < x.dim() <= dims + 2:
        raise ValueError(
            f"the input must have shape ([batch,] channels{', size' * dims}); got {tuple(x.shape)}"
        )
    if x.dim() == dims + 1:
        x = x.unsqueeze(0)
    amounts = padding_amounts(check_padding(padding, window.stride), window)
    if mode != "zeros":
        check_choice("padding_mode", mode, PADDING_MODES)
        x = functional.pad(x, amounts, mode) if any(amounts) else x
    elif any(amounts):
        x = torch.constant_pad_nd(x, amounts)
    if min(window.output_size(x.shape[2:])) < 1:
        raise ValueError(f"the padded input, {tuple(x.shape[2:])}, is smaller than the kernel")
    return x
