"""Expand once, then the library's matrix product, on as many rows as a fixed workspace holds."""

from collections.abc import Iterator

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients
from kanops.edges import RowList


def chunks(call: Call, most_rows: int) -> Iterator[tuple[slice, Call]]:
    """Calls on nearly equal parts of the rows, with x as (rows, groups, inputs)."""
    rows, groups, inputs, *_ = call.sizes
    count = -(-rows // max(1, most_rows))
    for n in range(count):
        part = slice(n * rows // count, (n + 1) * rows // count)
        x, derivative = call.x.view(rows, groups, inputs)[part], call.derivative
        if derivative and derivative.multiplier is not None:
            multiplier = derivative.multiplier.view(rows, groups, inputs)[part]
            derivative = derivative._replace(multiplier=multiplier)
        yield (
            part,
            call._replace(sizes=call.sizes._replace(rows=len(x)), x=x, derivative=derivative),
        )


def _multiply(a: Tensor, b: Tensor, out: Tensor, add: bool = False) -> None:
    """For each group. Autocast leaves alone what has an `out`."""
    if out.mT.is_contiguous() and not out.is_contiguous():
        a, b, out = b.mT, a.mT, out.mT
    if out.dtype != a.dtype or not out.is_contiguous():
        _multiply(a, b, product := a.new_empty(out.shape))
        out.add_(product) if add else out.copy_(product)
    elif len(out) == 1:
        out[0].addmm_(a[0], b[0]) if add else torch.mm(a[0], b[0], out=out[0])
    else:
        out.baddbmm_(a, b) if add else torch.bmm(a, b, out=out)


def _share(rows: RowList) -> tuple[Tensor, Tensor, Tensor]:
    """An expert's pairs, its rows and their gates."""
    mine = rows.routing.chosen == rows.expert
    return mine, mine.any(-1, True), torch.where(mine, rows.routing.gates, 0).sum(-1, True)


class ChunkedBackend:
    """Subclasses say how to expand. An expert sees all rows, since its count is on the device."""

    workspace_bytes = 64 << 20

    def pack(self, call: Call) -> Tensor:
        """The weight of each feature: (groups, outputs, features)."""
        raise NotImplementedError

    def workspace(self, call: Call) -> Tensor:
        """(groups, rows, features), with the strides that suit `exchange`."""
        raise NotImplementedError

    def exchange(self, call: Call, workspace: Tensor, dx: Tensor | None, expand: bool) -> None:
        """Contracts the features' gradient in the workspace to dx, then writes the features."""
        raise NotImplementedError

    def split(self, call: Call, sums: Tensor, grads: Gradients) -> None:
        """From the gradient of what `pack` gives to those of the parameters."""
        raise NotImplementedError

    def _chunks(self, call: Call) -> Iterator[tuple[slice, Call]]:
        row_bytes = call.sizes.groups * call.features() * call.products().itemsize
        return chunks(call, self.workspace_bytes // row_bytes)

    def forward_all(self, call: Call, y: Tensor) -> None:
        weights = self.pack(call)
        for part, chunk in self._chunks(call):
            self.exchange(chunk, features := self.workspace(chunk), None, True)
            _multiply(features, weights.mT, y[part].transpose(0, 1))
            del features  # or the next chunk's would be allocated beside it

    def backward_all(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        _, groups, _, outputs, _ = call.sizes
        weights, sums = None if dx is None else self.pack(call), None
        parts, dtype = list(self._chunks(call)), call.products()
        if any(g is not None for g in grads):
            wide = torch.promote_types(dtype, torch.float32) if len(parts) > 1 else dtype
            sums = dy.new_empty((groups, outputs, call.features()), dtype=wide)
        for part, chunk in parts:
            gradient, workspace = dy[part].transpose(0, 1).to(dtype), self.workspace(chunk)
            if weights is not None:
                _multiply(gradient, weights, workspace)
            self.exchange(chunk, workspace, None if dx is None else dx[part], sums is not None)
            if sums is not None:
                _multiply(gradient.mT, workspace, sums, add=part.start > 0)
            del workspace
        if sums is not None:
            self.split(call, sums, grads)

    def forward(self, call: Call, y: Tensor) -> None:
        by_group = (*call.sizes[:2], -1)
        if call.rows is None:
            self.forward_all(call, y.view(by_group))
            return
        mine, served, gate = _share(call.rows)
        own = torch.empty_like(y, dtype=call.dtype)
        self.forward_all(call._replace(x=torch.where(served, call.x, 0)), own.view(by_group))
        if (kept := call.rows.kept) is not None:
            kept.copy_(torch.where(mine.unsqueeze(-1), own.unsqueeze(1), kept))
        y.addcmul_(gate, torch.where(served, own, 0))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        by_group, own = (*call.sizes[:2], -1), dx
        if call.rows is not None:
            _, served, gate = _share(call.rows)
            call = call._replace(x=torch.where(served, call.x, 0))
            dy = torch.where(served, gate * dy, 0).to(dy.dtype)
            own = None if dx is None else torch.empty_like(dx)
        self.backward_all(
            call, dy.view(by_group), own if own is None else own.view(by_group), grads
        )
        if call.rows is not None and dx is not None and own is not None:
            dx.add_(torch.where(served, own, 0))
