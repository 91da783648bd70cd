"""Which of PyTorch's ways of running a model is in force."""

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from kanops import backends

_PLAIN = (Tensor, nn.Parameter)


def needs_reference() -> bool:
    """True where only ordinary PyTorch operations will do."""
    if torch.compiler.is_compiling():
        return (
            backends.forced() == "reference"
            or torch._C._are_functorch_transforms_active()
            or (torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export())
        )
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        if backends.forced() != "reference":
            backends.announce("torch.func and forward-mode derivatives run on the slow reference")
        return True
    return torch._C._get_tracing_state() is not None


def needs_dispatcher(x: Tensor, weight: Tensor) -> bool:
    """True where a tracer or a tensor subclass must see the call as a registered operator."""
    return (
        torch.compiler.is_compiling()
        or type(x) not in _PLAIN
        or type(weight) not in _PLAIN
        or torch._C._len_torch_dispatch_stack() > 0
    )


def backward_needs_reference(dy: Tensor) -> bool:
    """True under create_graph=True, and for a batch of gradients."""
    if not (
        torch.is_grad_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_legacy_batchedtensor(dy)
    ):
        return False
    backends.announce("higher and batched derivatives run on the slow reference")
    return True
