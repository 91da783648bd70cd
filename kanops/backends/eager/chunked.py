"""Expand once, then the library's matrix product, on as much as a fixed workspace holds.

A layer is cut by rows or, where reading its weights for each chunk would cost more, by inputs.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients
from kanops.edges import ByParameter, Sizes
from kanops.precision import accumulation_dtype

# A cut by inputs copies the weights once, which costs about as much as two more chunks of rows.
_CHUNKS_TO_REPAY_A_COPY = 3
# Each part of the inputs then writes a result, which is read and added to the sum.
_PASSES_OVER_A_RESULT = 4


def split_rows(call: Call, count: int) -> Iterator[tuple[slice, Call]]:
    """Yields calls on nearly equal parts of the rows, with x as (rows, groups, inputs)."""
    rows = call.sizes.rows
    shape = (rows, call.sizes.groups, call.sizes.inputs)
    count = min(count, rows)
    for n in range(count):
        part = slice(n * rows // count, (n + 1) * rows // count)
        x = call.x.view(shape)[part]
        derivative = call.derivative
        if derivative is not None and derivative.multiplier is not None:
            derivative = derivative._replace(multiplier=derivative.multiplier.view(shape)[part])
        sizes = Sizes(part.stop - part.start, *call.sizes[1:])
        yield part, Call(sizes, call.edges, x, (), call.dtype, None, derivative)


def count_chunks(call: Call, workspace_bytes: int) -> tuple[int, int]:
    """Returns into how many parts the inputs are cut, and then the rows of each."""
    rows, groups, inputs, _, terms = call.sizes
    features = call.feature_count()
    line_bytes = groups * features * call.product_dtype().itemsize
    row_chunks = math.ceil(rows / max(1, workspace_bytes // line_bytes))
    if row_chunks <= _CHUNKS_TO_REPAY_A_COPY or features <= _PASSES_OVER_A_RESULT * rows:
        return 1, row_chunks
    # One more term makes room for the SiLU, and one more for the bias and the padding.
    input_bytes = rows * groups * (terms + 2) * call.product_dtype().itemsize
    input_chunks = math.ceil(inputs / max(1, workspace_bytes // input_bytes))
    return input_chunks, math.ceil(input_bytes / workspace_bytes)


def _split_inputs(call: Call, count: int) -> Iterator[tuple[slice, Call]]:
    """Yields layers of nearly equal parts of the inputs. The first has the bias."""
    edges = call.edges
    rows, groups, inputs, outputs, terms = call.sizes
    for n in range(count):
        part = slice(n * inputs // count, (n + 1) * inputs // count)
        own = edges.replace(
            weight=edges.weight[..., part, :],
            scale=None if edges.scale is None else edges.scale[..., part],
            base=None if edges.base is None else edges.base[..., part],
            bias=edges.bias if n == 0 else None,
        )
        if edges.basis.has_table_per_input and edges.table is not None:
            dim = -edges.basis.table_dims
            own = own.replace(table=edges.table.narrow(dim, part.start, part.stop - part.start))
        derivative = call.derivative
        if derivative is not None and derivative.multiplier is not None:
            multiplier = derivative.multiplier[..., part].contiguous()
            derivative = derivative._replace(multiplier=multiplier)
        x = call.x[..., part].contiguous()
        sizes = Sizes(rows, groups, x.shape[-1], outputs, terms)
        yield part, Call(sizes, own.map(Tensor.contiguous), x, (), call.dtype, None, derivative)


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


def by_group(t: Tensor, call: Call) -> Tensor:
    return t.view(call.sizes.rows, call.sizes.groups, -1)


class ChunkedBackend:
    """Subclasses say how to expand, and what to do with an expert's rows."""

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

    def run_expanding(self, call: Call, wanted: object, run: Callable[[Any], Any]) -> Any:
        return run(self)

    def forward_all_rows(self, call: Call, y: Tensor) -> None:
        input_chunks, row_chunks = count_chunks(call, self.workspace_bytes)
        y = by_group(y, call)
        if input_chunks == 1:
            self._forward_by_rows(call, row_chunks, y)
            return
        total = torch.zeros_like(y, dtype=accumulation_dtype(y.dtype))
        own_y = torch.empty_like(y, dtype=call.product_dtype())
        for _, layer in _split_inputs(call, input_chunks):
            self._forward_by_rows(layer, row_chunks, own_y)
            total += own_y
        y.copy_(total)

    def backward_all_rows(
        self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients
    ) -> None:
        input_chunks, row_chunks = count_chunks(call, self.workspace_bytes)
        dy = by_group(dy, call)
        dx = None if dx is None else by_group(dx, call)
        if input_chunks == 1:
            self._backward_by_rows(call, row_chunks, dy, dx, grads)
            return
        for part, layer in _split_inputs(call, input_chunks):
            own_dx = None if dx is None else dx.new_empty(dx[..., part].shape)
            own: Gradients = ByParameter._make(
                None if grad is None or t is None else grad.new_empty(t.shape)
                for grad, t in zip(grads, layer.edges.parameters(), strict=True)
            )
            self._backward_by_rows(layer, row_chunks, dy, own_dx, own)
            for whole, piece in ((dx, own_dx), (grads.scale, own.scale), (grads.base, own.base)):
                if whole is not None and piece is not None:
                    whole[..., part] = piece
            if grads.weight is not None and own.weight is not None:
                grads.weight[..., part, :] = own.weight
            if grads.bias is not None and own.bias is not None:
                grads.bias.copy_(own.bias)

    def _forward_by_rows(self, call: Call, count: int, y: Tensor) -> None:
        weights = self.pack_weights(call)
        for part, chunk in split_rows(call, count):
            features = self.allocate_workspace(chunk)
            self.contract_and_expand(chunk, features, dx=None, expand=True)
            _matmul_into(y[part].transpose(0, 1), features, weights.mT)
            del features  # Otherwise the next chunk's would be allocated beside it.

    def _backward_by_rows(
        self, call: Call, count: int, dy: Tensor, dx: Tensor | None, grads: Gradients
    ) -> None:
        dtype = call.product_dtype()
        weights = None if dx is None else self.pack_weights(call)
        sums = None
        if any(g is not None for g in grads):
            shape = (call.sizes.groups, call.sizes.outputs, call.feature_count())
            sums = dy.new_empty(shape, dtype=accumulation_dtype(dtype) if count > 1 else dtype)
        for part, chunk in split_rows(call, count):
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
