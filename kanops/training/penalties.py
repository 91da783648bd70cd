"""Penalties that make few edges matter."""

import torch
from torch import Tensor, nn

from kanops.interpret import tracing
from kanops.interpret.tracing import Data
from kanops.nn.spline import entropy


def l2_penalty(model: nn.Module) -> Tensor:
    """iTFKAN's sparsity penalty: the sum over all edges of their coefficients' mean square.

    Args:
        model: Any module that holds kanops layers. The result is a scalar.

    Examples:
        >>> model, x = kanops.KAN([2, 3, 1]), torch.randn(32, 2)
        >>> loss = model(x).square().mean() + 0.01 * kanops.interpret.l2_penalty(model)
        >>> loss.backward()
    """
    layers = tracing.edge_layers(model).values()
    return torch.stack([layer._coefficient_norms().sum() for layer in layers]).sum()


def l1_entropy_penalty(
    model: nn.Module, x: Data, l1: float = 1.0, entropy_weight: float = 2.0
) -> Tensor:
    """pykan's sparsity penalty, on the mean size of each edge's values over x.

    It holds rows x in x out values for the backward pass, so give it a small batch.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
        l1: The weight of the edges' sizes.
        entropy_weight: That of their entropy.

    Examples:
        >>> model, x = kanops.KAN([2, 3, 1]), torch.randn(32, 2)
        >>> loss = model(x).square().mean() + 1e-3 * kanops.interpret.l1_entropy_penalty(model, x)
        >>> loss.backward()
    """
    layers = tracing.edge_layers(model)
    terms = []
    for name, rows in tracing.layer_inputs(model, x, differentiable=True).items():
        if len(rows):
            size = layers[name]._edge_values(rows).abs().mean(0)
            terms.append(l1 * size.sum() + entropy_weight * entropy(size))
    return torch.stack(terms).sum()
