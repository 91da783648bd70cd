"""Only the B-splines that are non-zero at each point, in plain PyTorch."""

import math

import torch
from torch import Tensor

from kanops.edges import Edges
from kanops.reference import layer as reference


class LiveSplines:
    """Locates points of shape (..., rows) among knots of shape (..., knots)."""

    def __init__(self, x: Tensor, knots: Tensor, order: int) -> None:
        spans = knots.shape[-1] - 1
        self.order = order
        self.bases = spans - order
        span = torch.searchsorted(knots[..., 1:-1].contiguous(), x.detach(), right=True)
        self.first = span - order
        # Knots past the ends are repeated: only bases that do not exist depend on them.
        padded = knots[..., torch.arange(1 - order, spans + order, device=x.device).clamp(0, spans)]
        self.around = [padded[..., n:].gather(-1, span) for n in range(2 * order)]
        inside = (self.around[order - 1] <= x) & (x < self.around[order])
        self.start = torch.where(inside, 1, x * 0)  # This is NaN for a NaN or infinite x.
        self.x = torch.where(inside, x, self.around[order])

    def values(self, derivative: int) -> list[Tensor]:
        """Runs de Boor's triangle, with its last levels differentiated."""
        order, around, x = self.order, self.around, self.x
        tiny = torch.finfo(x.dtype).tiny
        values = [self.start * math.perm(order, derivative) if derivative else self.start]
        for level in range(1, order + 1):
            raised = []
            carried = None
            for r, value in enumerate(values):
                low, high = around[order - level + r], around[order + r]
                share = value / (high - low).clamp(min=tiny)
                if level + derivative > order:
                    falling, rising = -share, share
                else:
                    rising = (x - low) * share
                    falling = value - rising
                raised.append(falling if carried is None else carried + falling)
                carried = rising
            values = [*raised, rising]
        return values

    def stacked(self, derivative: int) -> Tensor:
        """Returns (..., order + 1, rows)."""
        return torch.stack(self.values(derivative), -2)


def expand(x: Tensor, edges: Edges) -> Tensor:
    """Gives what the reference's `expand` gives, in a form that a compiler fuses well."""
    if not edges.basis.has_knots or edges.table is None:
        return reference.expand(x, edges)
    knots = edges.table.to(x.dtype).flatten(0, -2)
    splines = LiveSplines(x.reshape(-1, len(knots)).T.contiguous(), knots, edges.variant)
    offset = torch.arange(splines.bases, device=x.device) - splines.first.T.unsqueeze(-1)
    parts = [
        torch.where(offset == n, value.T.unsqueeze(-1), 0)
        for n, value in enumerate(splines.values(0))
    ]
    return sum(parts[1:], start=parts[0]).reshape(*x.shape, splines.bases)


def layer(x: Tensor, edges: Edges) -> Tensor:
    return reference.layer(x, edges, expand)
