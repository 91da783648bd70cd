"""Expand once, then the library's matrix product, on as many rows as a fixed workspace holds."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients
from kanops.edges import RowList
from kanops.precision import accumulation_dtype


def split_rows(call: Call, most_rows: int) -> Iterator[tuple[slice, Call]]:
    """Yields calls on nearly equal parts of the rows, with x as (rows, groups, inputs)."""
    rows = call.sizes.rows
    shape = (rows, call.sizes.groups, call.sizes.inputs)
    count = math.ceil(rows / max(1, most_rows))
    for n in range(count):
        part = slice(n * rows // count, (n + 1) * rows // count)
        x = call.x.view(shape)[part]
        derivative = call.derivative
        if derivative is not None and derivative.multiplier is not None:
            derivative = derivative._replace(multiplier=derivative.multiplier.view(shape)[part])
        sizes = call.sizes._replace(rows=len(x))
        yield part, call._replace(sizes=sizes, x=x, derivative=derivative)


def _matmul_into(out: Tensor, a: Tensor, b: Tensor, add: bool = False) -> None:
    """Writes a @ b to `out`, or adds it, for each group. Autocast leaves such calls alone."""
    if out.mT.is_contiguous() and not out.is_contiguous():
        out, a, b = out.mT, b.mT, a.mT
    if out.dtype != a.dtype or not out.is_contiguous():
        product = a.new_empty(out.shape)
        _matmul_into(product, a, b)
        if add:
            out.add_(product)
        else:
            out.copy_(product)
    elif len(out) == 1 and add:
        out[0].addmm_(a[0], b[0])
    elif len(out) == 1:
        torch.mm(a[0], b[0], out=out[0])
    elif add:
        out.baddbmm_(a, b)
    else:
        torch.bmm(a, b, out=out)


def _expert_masks(rows: RowList) -> tuple[Tensor, Tensor, Tensor]:
    """Returns which pairs are an expert's, which rows it serves, and each row's gate for it."""
    is_own_pair = rows.routing.chosen == rows.expert
    is_served = is_own_pair.any(-1, keepdim=True)
    gate = torch.where(is_own_pair, rows.routing.gates, 0).sum(-1, keepdim=True)
    return is_own_pair, is_served, gate


def _by_group(t: Tensor, call: Call) -> Tensor:
    return t.view(call.sizes.rows, call.sizes.groups, -1)


class ChunkedBackend:
    """Subclasses say how to expand. An expert sees all rows, since its count is on the device."""

    # Enough for products that fill a GPU, and little beside its memory.
    workspace_bytes = 64 << 20

    def pack_weights(self, call: Call) -> Tensor:
        """Returns the weight of each feature, as (groups, outputs, features)."""
        raise NotImplementedError

    def unpack_gradients(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        """Fills the parameters' gradients from that of the packed weights."""
        raise NotImplementedError

    def allocate_workspace(self, call: Call) -> Tensor:
        """Returns (groups, rows, features), with the strides that suit `contract_and_expand`."""
        raise NotImplementedError

    def contract_and_expand(
        self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool
    ) -> None:
        """Contracts the features' gradient in the workspace to dx, then writes the features."""
        raise NotImplementedError

    def _chunks(self, call: Call) -> Iterator[tuple[slice, Call]]:
        row_bytes = call.sizes.groups * call.feature_count() * call.product_dtype().itemsize
        return split_rows(call, self.workspace_bytes // row_bytes)

    def forward_all_rows(self, call: Call, y: Tensor) -> None:
        weights = self.pack_weights(call)
        for part, chunk in self._chunks(call):
            features = self.allocate_workspace(chunk)
            self.contract_and_expand(chunk, features, dx=None, expand=True)
            _matmul_into(y[part].transpose(0, 1), features, weights.mT)
            del features  # Otherwise the next chunk's would be allocated beside it.

    def backward_all_rows(
        self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients
    ) -> None:
        chunks = list(self._chunks(call))
        dtype = call.product_dtype()
        weights = None if dx is None else self.pack_weights(call)
        sums = None
        if any(g is not None for g in grads):
            shape = (call.sizes.groups, call.sizes.outputs, call.feature_count())
            sums = dy.new_empty(
                shape, dtype=accumulation_dtype(dtype) if len(chunks) > 1 else dtype
            )
        for part, chunk in chunks:
            gradient = dy[part].transpose(0, 1).to(dtype)
            workspace = self.allocate_workspace(chunk)
            if weights is not None:
                _matmul_into(workspace, gradient, weights)
            dx_part = None if dx is None else dx[part]
            self.contract_and_expand(chunk, workspace, dx_part, expand=sums is not None)
            if sums is not None:
                _matmul_into(sums, gradient.mT, workspace, add=part.start > 0)
            del workspace
        if sums is not None:
            self.unpack_gradients(call, sums, grads)

    def forward(self, call: Call, y: Tensor) -> None:
        if call.rows is None:
            self.forward_all_rows(call, _by_group(y, call))
            return
        is_own_pair, is_served, gate = _expert_masks(call.rows)
        own_y = torch.empty_like(y, dtype=call.dtype)
        masked = call._replace(x=torch.where(is_served, call.x, 0))
        self.forward_all_rows(masked, _by_group(own_y, call))
        if (kept := call.rows.kept) is not None:
            kept.copy_(torch.where(is_own_pair.unsqueeze(-1), own_y.unsqueeze(1), kept))
        y.addcmul_(gate, torch.where(is_served, own_y, 0))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        if call.rows is None:
            dx = None if dx is None else _by_group(dx, call)
            self.backward_all_rows(call, _by_group(dy, call), dx, grads)
            return
        _, is_served, gate = _expert_masks(call.rows)
        masked = call._replace(x=torch.where(is_served, call.x, 0))
        own_dy = _by_group(torch.where(is_served, gate * dy, 0).to(dy.dtype), call)
        if dx is None:
            self.backward_all_rows(masked, own_dy, None, grads)
            return
        own_dx = torch.empty_like(dx)
        self.backward_all_rows(masked, own_dy, _by_group(own_dx, call), grads)
        dx.add_(torch.where(is_served, own_dx, 0))
