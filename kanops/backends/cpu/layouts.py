"""Sums up all that checks on tensors depend on: classes, shapes, strides, dtypes and devices.

A small call spends most of its time on such checks, and need not repeat them for the same layouts.
The extension reads those through DLPack's exchange API. With a torch that lacks it, `describe`
gives None, and every call is checked in full.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

EXCHANGE_API = getattr(Tensor, "__dlpack_c_exchange_api__", None)

Tensors = tuple[Tensor | None, ...]


def _load_describe() -> Callable[[Tensors], bytes | None]:
    try:
        from kanops._C import describe_layouts
    except ImportError:
        return lambda tensors: None
    return partial(describe_layouts, EXCHANGE_API, Tensor, nn.Parameter)


describe = _load_describe()


def can_plan(tensors: Tensors) -> bool:
    """Whether their layouts can be read, and a kernel can take them without a copy."""
    return describe(tensors) is not None and all(t is None or t.is_contiguous() for t in tensors)
