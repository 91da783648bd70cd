"""Small tables that follow from a layer's settings. They are not buffers, which loaders spoil."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from kanops.ops.modes import is_eager

_KEPT_TABLES = 256  # Far more than any model has. Each is a few hundred bytes.


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Returns the values as a tensor, which others share: do not write to it."""
    if is_eager():
        return _shared_constant(values, dtype, device)
    # A tensor that is made under a tracer or a transform must not outlive it.
    return torch.tensor(values, dtype=dtype, device=device)


@lru_cache(_KEPT_TABLES)
def _shared_constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
