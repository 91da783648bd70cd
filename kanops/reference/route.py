"""Top-k routing, and a mixture in which every expert sees every row."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from kanops.edges import Edges, Experts, Routing
from kanops.reference.layer import layer


class LayerFunction(Protocol):
    def __call__(self, x: Tensor, edges: Edges) -> Tensor: ...


def _ascending_order(keys: Tensor) -> Tensor:
    if torch.onnx.is_in_onnx_export():  # ONNX has no stable sort, but its TopK is stable.
        return keys.sort(dim=-1).indices
    return keys.sort(dim=-1, stable=True).indices


def route(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns a Routing's `chosen`, `pairs` and `bounds`. Lower indices win ties; NaN is -inf."""
    chosen = _ascending_order(torch.where(logits.isnan(), torch.inf, -logits))[:, :top_k]
    experts = torch.arange(logits.shape[1] + 1, device=logits.device)
    flat = chosen.flatten()
    return chosen.contiguous(), _ascending_order(flat), (flat < experts.unsqueeze(1)).sum(1)


def gated_expert(
    x: Tensor, expert: Callable[[Tensor], Tensor], index: int, routing: Routing
) -> Tensor:
    """Returns one expert's part of a mixture's output."""
    mine = routing.chosen == index
    served = mine.any(-1, keepdim=True)
    gate = torch.where(mine, routing.gates, 0).sum(-1, keepdim=True)
    # Other experts' rows are zeroed on the way in: they may overflow here, and inf * 0 is NaN.
    return gate * expert(torch.where(served, x, 0))


def dispatch(x: Tensor, experts: Experts, routing: Routing, run: LayerFunction = layer) -> Tensor:
    parts = [gated_expert(x, partial(run, edges=e), n, routing) for n, e in experts.items()]
    return sum(parts[1:], start=parts[0]).to(x.dtype)
