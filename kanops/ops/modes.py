"""Which of PyTorch's ways of running a model is in force."""

from typing import Any

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.edges import Edges
from kanops.torch_private import (
    any_autocast_enabled,
    dispatch_modes_active,
    dual_level_active,
    gradient_is_used,
    is_differentiated,
    is_legacy_batched,
    jit_tracing,
    transforms_active,
)

_ORDINARY_TYPES = {Tensor, nn.Parameter}


def is_eager(*tensors: Tensor) -> bool:
    """Whether this is an ordinary call, which none of the functions below would divert."""
    return not (needs_dispatcher(*tensors) or is_transformed() or jit_tracing())


def is_default_cpu_call(x: Tensor) -> bool:
    """Whether x is on the CPU, with no mode, autocast or chosen back end in force."""
    return not (
        torch.compiler.is_dynamo_compiling()  # Every other tracer has a dispatch mode.
        or dispatch_modes_active()
        or transforms_active()
        or dual_level_active()
        or jit_tracing()
        or any_autocast_enabled()
        or backends.forced_name()
        or type(x) is not Tensor
        or not x.is_cpu
    )


def needs_reference() -> bool:
    """Whether only the formulas will do: under ONNX export, `jit.trace` or a compiled transform."""
    if torch.compiler.is_compiling():
        return (
            backends.forced_name() == "reference"
            or transforms_active()
            or (torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export())
        )
    return bool(jit_tracing())


def needs_plain_operations(x: Tensor) -> bool:
    """Whether a compiler is tracing for a device that has no kernels of ours."""
    return torch.compiler.is_compiling() and backends.has_no_kernels(x)


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    return transforms_active() or dual_level_active()


def is_transformed_eagerly() -> bool:
    return not torch.compiler.is_compiling() and is_transformed()


def needs_dispatcher(*tensors: Tensor) -> bool:
    """Whether a tracer or a tensor subclass must see the call as a registered operator."""
    return (
        torch.compiler.is_compiling()
        or not _ORDINARY_TYPES.issuperset(map(type, tensors))
        or dispatch_modes_active() > 0
    )


def is_tensor_subclass(tensor: Tensor) -> bool:
    """Whether it is a user's subclass, such as a quantised tensor, and not a tracer's."""
    return type(tensor) not in _ORDINARY_TYPES and not needs_dispatcher()


def trains_table(edges: Edges) -> bool:
    """Whether the basis's own numbers need a derivative. `layer` gives one, as do the formulas."""
    return edges.table is not None and is_differentiated(edges.table) and not needs_reference()


def is_last_derivative(dy: Tensor) -> bool:
    """Whether a backward pass is neither differentiated itself nor given a batch of gradients."""
    return not (torch.is_grad_enabled() or is_transformed() or is_legacy_batched(dy))


def any_gradient_used(ctx: Any, start: int) -> bool:
    """Whether this backward pass has a use for the gradient of any tensor from number `start` on.

    `needs_input_grad` cannot tell: it is also true of the parameters in `autograd.grad(u, x)`.
    """
    for node, _ in ctx.next_functions[start:]:
        if node is not None and gradient_is_used(node):
            return True
    return False
