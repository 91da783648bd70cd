"""Which floating-point types a call computes in."""

import torch
from torch import Tensor

from kanops.torch_private import read_tf32_setting

HALF_DTYPES = (torch.bfloat16, torch.float16)
FULL_DTYPES = (torch.float32, torch.float64)
FLOAT_DTYPES = FULL_DTYPES + HALF_DTYPES


def accumulation_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is summed in float32."""
    return torch.promote_types(dtype, torch.float32)


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    """Returns the dtype that autocast lowers to on x's device, or None if it is off."""
    device = "cpu" if x.is_cpu else x.device.type
    if x.is_meta or not torch.is_autocast_enabled(device):
        return None
    return torch.get_autocast_dtype(device)


def upcast(t: Tensor) -> Tensor:
    """Returns a half-precision tensor as float32, and any other as it is."""
    return t.to(accumulation_dtype(t.dtype))


def allows_tf32() -> bool:
    return read_tf32_setting() in ("tf32", True)


def matmul_precision(dtype: torch.dtype) -> str:
    """Names the precision of a GPU's matrix products in this dtype: "tf32", or the dtype."""
    if dtype is torch.float32 and allows_tf32():
        return "tf32"
    return str(dtype).removeprefix("torch.")
