"""Which of PyTorch's ways of running a model is in force."""

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.torch_private import (
    dispatch_modes_active,
    dual_level_active,
    is_legacy_batched,
    jit_tracing,
    transforms_active,
)

_PLAIN = {Tensor, nn.Parameter}


def is_plain(*tensors: Tensor) -> bool:
    """True for an ordinary eager call, which none of the functions below would divert."""
    return not (needs_dispatcher(*tensors) or is_transformed() or jit_tracing())


def needs_reference() -> bool:
    """True where only ordinary PyTorch operations will do."""
    if torch.compiler.is_compiling():
        return (
            backends.forced() == "reference"
            or transforms_active()
            or (torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export())
        )
    return bool(jit_tracing())


def is_transformed() -> bool:
    """True under `torch.func` and forward-mode differentiation."""
    return transforms_active() or dual_level_active()


def needs_dispatcher(*tensors: Tensor) -> bool:
    """True where a tracer or a tensor subclass must see the call as a registered operator."""
    return (
        torch.compiler.is_compiling()
        or not _PLAIN.issuperset(map(type, tensors))
        or dispatch_modes_active() > 0
    )


def is_last_derivative(dy: Tensor) -> bool:
    """False where a backward pass will itself be differentiated, or takes a batch of gradients."""
    return not (torch.is_grad_enabled() or is_transformed() or is_legacy_batched(dy))
