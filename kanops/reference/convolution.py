"""A convolution is a layer on each patch."""

from collections.abc import Sequence

from torch import Tensor


def patches(
    x: Tensor, size: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> Tensor:
    """(batch, channels, *space) -> (batch, *places, channels * positions in the kernel)"""
    for dim, (k, s, d) in enumerate(zip(size, stride, dilation, strict=True), start=2):
        x = x.unfold(dim, d * (k - 1) + 1, s)[..., ::d]
    return x.movedim(1, 1 + len(size)).flatten(1 + len(size))
