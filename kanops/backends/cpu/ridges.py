"""The backward pass of a ridge layer whose table is trained. Only the CPU has one."""

import torch
from torch import Tensor

from kanops.backends.checks import check_gradient
from kanops.backends.cpu.backend import CpuBackend
from kanops.backends.interface import Gradients
from kanops.backends.passes import allocate_for_call, build_call, drop_unwanted
from kanops.bases import RIDGE
from kanops.edges import ByParameter, Edges


def ridge_backward(
    backend: CpuBackend, x: Tensor, edges: Edges, dy: Tensor, wanted: ByParameter[bool]
) -> tuple[Tensor, Gradients, Tensor]:
    """Returns dx, the parameters' gradients and that of the table."""
    assert edges.basis is RIDGE and edges.table is not None
    call = build_call(x, edges, dy.dtype)
    dy = check_gradient(dy, x, call.y_shape)
    dx = torch.empty_like(call.x)
    grads = allocate_for_call(call, wanted)
    table_grad = x.new_zeros(edges.table.shape)
    if call.sizes.rows:
        backend.backward_with_table(call, dy, dx, grads, table_grad)
    return dx, drop_unwanted(grads, wanted), table_grad
