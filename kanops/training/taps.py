"""Gives each row that goes through a layer its own copy of the weights.

One backward pass then leaves each row's gradient in its copy, whatever derivatives by the inputs
were taken on the way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops.edges import Edges
from kanops.nn.base import EdgeLayer
from kanops.nn.registry import fusable_edges
from kanops.ops.layer import layer as run_edges
from kanops.reference.layer import scaled_weight


class Tap(NamedTuple):
    """Copies of the (outputs, inputs, features) weights and of the bias, for one call."""

    layer: "TappedLayer"
    weights: Tensor
    biases: Tensor | None


class TappedLayer:
    """A layer that is linear in its parameters. An input's features are its terms, and its SiLU."""

    def __init__(self, module: nn.Module, edges: Edges) -> None:
        self.module = module
        self.edges = edges
        own = {p.data_ptr(): p for p in module.parameters(recurse=False)}
        self.weight, self.scale, self.base, self.bias = (
            None if t is None else own.get(t.data_ptr())
            for t in (edges.weight, edges.scale, edges.base, edges.bias)
        )
        self._expansion = None if type(module) is nn.Linear else _build_expansion(edges)

    def is_made_of_parameters(self) -> bool:
        """A mask, a parametrisation or another layout stands between some layers and theirs."""
        edges = self.edges
        if edges.scale is not None and edges.scale.requires_grad and not edges.weight.requires_grad:
            return False  # The scale then has to be trained itself.
        pairs = [(edges.weight, self.weight), (edges.base, self.base), (edges.bias, self.bias)]
        return all(
            t is None or (p is not None and t.is_contiguous() and t.numel() == p.numel())
            for t, p in pairs
        )

    def list_parameters(self) -> list[nn.Parameter]:
        return [p for p in (self.weight, self.base, self.bias) if p is not None]

    def run(self, x: Tensor, taps: list[Tap]) -> Tensor:
        edges = self.edges
        outputs, inputs, _ = edges.weight.shape
        features = x.reshape(-1, inputs, 1)
        if self._expansion is not None:
            features = run_edges(features, self._expansion)
        with torch.no_grad():
            packed = scaled_weight(edges)
            if edges.base is not None:
                packed = torch.cat([packed, edges.base.unsqueeze(-1)], -1)
        rows = len(features)
        weights = packed.detach().expand(rows, -1, -1, -1).requires_grad_()
        y = (weights.flatten(2) * features.flatten(1).unsqueeze(1)).sum(-1)
        biases = None
        if edges.bias is not None:
            biases = edges.bias.detach().expand(rows, -1).requires_grad_()
            y = y + biases
        taps.append(Tap(self, weights, biases))
        return y.view(*x.shape[:-1], outputs)

    def split_gradient(self, weights: Tensor, biases: Tensor | None) -> list[Tensor]:
        """Turns a tap's gradients into each row's, for the parameters in `list_parameters`."""
        edges = self.edges
        by_weight = weights[..., : edges.weight.shape[-1]]
        if edges.scale is not None:
            by_weight = by_weight * edges.scale.detach().unsqueeze(-1)
        parts = [by_weight] if edges.base is None else [by_weight, weights[..., -1]]
        if biases is not None:
            parts.append(biases)
        return [part.flatten(1) for part in parts]


def _build_expansion(edges: Edges) -> Edges:
    """Returns a layer with a group for each input, whose outputs are that input's features."""
    assert edges.table is not None
    _, inputs, terms = edges.weight.shape
    count = terms + (edges.base is not None)
    identity = torch.eye(count, dtype=edges.weight.dtype, device=edges.weight.device)
    identity = identity.unsqueeze(1).expand(inputs, -1, -1, -1)
    return Edges(
        edges.basis,
        edges.variant,
        identity[..., :terms].contiguous(),
        base=None if edges.base is None else identity[..., -1].contiguous(),
        table=edges.table.unsqueeze(1) if edges.basis.has_table_per_input else edges.table,
    )


def find_tappable(model: nn.Module) -> list[TappedLayer]:
    found = []
    for module in model.modules():
        edges = fusable_edges(module) if isinstance(module, EdgeLayer | nn.Linear) else None
        is_accelerated = hasattr(module, "HOST")  # Its forward may fold its input.
        if edges is None or is_accelerated or edges.weight.dim() != 3:
            continue
        if (
            edges.basis.has_features
            and (layer := TappedLayer(module, edges)).is_made_of_parameters()
        ):
            found.append(layer)
    return found


@contextmanager
def tapping(layers: list[TappedLayer]) -> Iterator[list[Tap]]:
    """Yields the taps of the calls that are made in the block."""
    taps: list[Tap] = []
    for layer in layers:
        layer.module.forward = lambda x, layer=layer: layer.run(x, taps)
    try:
        yield taps
    finally:
        for layer in layers:
            del layer.module.forward
