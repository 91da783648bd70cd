"""Removing edges and nodes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.interpret.attribution import edge_moments, node_scores
from kanops.interpret.links import Link, find_links
from kanops.interpret.tracing import Data
from kanops.nn import distributed
from kanops.nn.base import EdgeLayer


class PrunedLayer(NamedTuple):
    layer: str
    pruned: int
    preserved: int
    total: int

    @property
    def ratio(self) -> float:
        return self.pruned / self.total


@dataclass(frozen=True)
class PruningTable:
    """Edge counts for each layer. Print it for a table."""

    rows: list[PrunedLayer]

    def __str__(self) -> str:
        width = max(len("layer"), *(len(row.layer) for row in self.rows))
        lines = [f"{'layer':{width}}  {'pruned':>9}  {'preserved':>9}  {'total':>9}  {'ratio':>7}"]
        for row in self.rows:
            counts = "".join(f"  {count:9,}" for count in row[1:])
            lines.append(f"{row.layer:{width}}{counts}  {row.ratio:7.2%}")
        return "\n".join(lines)


def live_edges(layer: EdgeLayer) -> Tensor:
    if layer.edge_mask is not None:
        return layer.edge_mask != 0
    return layer._all_edges().weight.new_ones(layer.edge_shape, dtype=torch.bool)


@torch.no_grad()
def prune(
    model: nn.Module, x: Data, threshold: float = 1e-2, by: str = "edge", score: str = "data"
) -> PruningTable:
    """Prunes `model` in place, and counts what is left.

    An edge's score is the standard deviation of its values on x or, with `score="coefficients"`,
    iTFKAN's mean square coefficient. Edges under `threshold` become zero and stay so through
    training, saving and loading. Their mean value on x moves into the layer's bias; in a layer
    without one, the score is the root mean square instead, so that a constant edge survives.

    `by="node"` removes the nodes between layers that feed each other, if they have no edge in, or
    none out, above the threshold. The layers shrink and get new parameters: make a new optimiser.
    Under DDP every rank must call it, and x stands for all their samples.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        threshold: The least score that is kept.
        by: "edge" or "node".
        score: "data" or "coefficients".

    Examples:
        >>> layer = kanops.KANLinear(3, 2, bias=True)
        >>> x = torch.randn(100, 3) * torch.tensor([1.0, 1.0, 0.0])  # The last input never moves.
        >>> kanops.interpret.prune(layer, x, threshold=1e-6).rows
        [PrunedLayer(layer='', pruned=2, preserved=4, total=6)]
    """
    if by not in ("edge", "node") or score not in ("data", "coefficients"):
        raise ValueError(
            f"by is edge or node, and score is data or coefficients; got {by}, {score}"
        )
    if not threshold >= 0:
        raise ValueError(f"threshold must be 0 or more, got {threshold}")
    layers = tracing.edge_layers(model)
    peers = distributed.find_sampling_peers(model, "prune")
    peers.refuse_if_sharded("prune")
    inputs = tracing.shared_inputs(model, x, peers)
    totals = {name: live_edges(layer).numel() for name, layer in layers.items()}
    means, scores = {}, {}
    for name, layer in layers.items():
        layer._require_stored("prune", *(layer.AXES if by == "node" else ["bias"]))
        means[layer], spread = edge_moments(layer, inputs.get(name))
        if score == "coefficients":
            scores[layer] = layer._coefficient_norms()
        elif _has_bias(layer):
            scores[layer] = spread
        else:
            scores[layer] = torch.hypot(spread, means[layer])

    if by == "edge":
        for layer in layers.values():
            _cut_edges(layer, scores[layer] < threshold, means[layer])
    else:
        _remove_nodes(find_links(model, x), scores, means, threshold)
        peers.prepare_new_parameters("prune(by='node')")
    _fold_masks(model, layers.values())
    left = {name: int(live_edges(layer).sum()) for name, layer in layers.items()}
    return PruningTable([PrunedLayer(n, totals[n] - left[n], left[n], totals[n]) for n in layers])


def _fold_masks(model: nn.Module, layers: Iterable[EdgeLayer]) -> None:
    """Zeroes the pruned coefficients, except where another module shares them."""
    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    for layer in layers:
        if layer.edge_mask is not None and all(owners[p] == 1 for p in layer.parameters()):
            layer._fold_mask()


def _has_bias(layer: EdgeLayer) -> bool:
    norm = getattr(layer, "norm", None)
    bias = norm.bias if isinstance(norm, nn.BatchNorm1d) else layer.bias
    return bias is not None


def _cut_edges(layer: EdgeLayer, gone: Tensor, means: Tensor) -> None:
    lost = (means * gone).sum(-1)
    norm = getattr(layer, "norm", None)
    if isinstance(norm, nn.BatchNorm1d) and norm.running_mean is not None:
        # Batch statistics follow the cut by themselves; only the running mean has to be told.
        norm.running_mean -= (lost / layer._norm_gain(norm)).nan_to_num()  # type: ignore[operator]
    elif layer.bias is not None:
        layer.bias.add_(lost)
    layer.edge_mask = (live_edges(layer) & ~gone).to(means.dtype)


def _remove_nodes(
    links: list[Link],
    scores: dict[EdgeLayer, Tensor],
    means: dict[EdgeLayer, Tensor],
    threshold: float,
) -> None:
    links = [
        link for link in links if link.layer._can_shrink("o") and link.following._can_shrink("i")
    ]
    if not links:
        raise ValueError(
            "by='node' needs a layer whose outputs go straight into another and nowhere else, "
            "and this model has none; use by='edge'"
        )
    kept = {}
    for link in links:
        following = link.following
        strength = node_scores(link, scores)
        if not _has_bias(following):  # A silent node may still feed it a constant.
            strength = torch.maximum(strength, means[following].abs().amax(-2))
        strength = strength.view(-1, following.in_features).amax(0)
        kept[link] = (strength >= threshold) | (strength == strength.max())
        _cut_edges(following, ~kept[link].expand(following.edge_shape), means[following])
    for link, nodes in kept.items():
        link.layer.edge_mask = live_edges(link.layer).to(means[link.layer].dtype)
        link.layer._keep_nodes("o", nodes[link.owners()].nonzero().squeeze(1))
        numbers = nodes.nonzero().squeeze(1)
        link.following._keep_nodes("i", numbers)
        if link.products is not None:
            link.products.keep_nodes(numbers)
