"""Edge curves, how much each edge matters, and penalties that make few of them matter."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kanops.backends.checks import check_input
from kanops.interpret import tracing
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer
from kanops.nn.spline import entropy
from kanops.surgery import undisturbed


def curves(layer: EdgeLayer, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each edge's value at x, (..., out, in), and the bias.

    `values.sum(-1) + bias` is the layer's output in eval mode.

    Args:
        layer: Any kanops layer.
        x: (..., in_features).
    """
    if not isinstance(layer, EdgeLayer):
        raise TypeError(f"curves takes one kanops layer, got {type(layer).__name__}")
    check_input(x, layer._all_edges().weight, layer.input_shape)
    layer._require_curves()
    return layer._edge_values(x), layer._offset()


@torch.no_grad()
def edge_moments(layer: EdgeLayer, rows: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each edge's values. Zero if no row reached it."""
    weight = layer._all_edges().weight
    total = weight.new_zeros(layer.edge_shape)
    if rows is None or not len(rows):
        return total, total
    # Summing about one row's values keeps a large constant from swamping the variance.
    centre, squares = layer._edge_values(rows[0]), total.clone()
    for values in tracing.edge_blocks(layer, rows):
        values = values - centre
        total += values.sum(0)
        squares += values.square_().sum(0)
    mean = total / len(rows)
    return centre + mean, (squares / len(rows) - mean.square()).clamp(min=0).sqrt()


@dataclass(frozen=True)
class Importance:
    """Layers go by their names in `model.named_modules()`."""

    edges: dict[str, Tensor]  # (out, in): the standard deviation of each edge's values
    nodes: dict[str, Tensor]  # (out,): a node's strongest edge in or, if less, its strongest out
    inputs: Tensor  # like one sample: how far one standard deviation of it moves the outputs


def linked_scores(link: tracing.Link, edges: dict[EdgeLayer, Tensor]) -> Tensor:
    """For each input of the following layer: its strongest edge in or, if less, out."""
    entering, leaving = edges[link.layer].amax(-1), edges[link.following].amax(-2)
    owners = link.owners().expand_as(entering)
    return torch.minimum(
        torch.zeros_like(leaving).scatter_reduce(-1, owners, entering, "amax"), leaving
    )


def input_importance(model: nn.Module, x: Data, probes: int = 16) -> Tensor:
    """The root mean square slope of the outputs, times the input's standard deviation.

    With more outputs than `probes`, the slopes are estimated along fixed random directions.
    """
    first, *rest = tracing.arguments(x)
    with torch.enable_grad(), undisturbed(model):
        first = first.detach().clone().requires_grad_()
        y = model(first, *rest).reshape(len(first), -1)
        outputs, generator = y.shape[1], torch.Generator().manual_seed(0)
        squares = torch.zeros_like(first[0])
        for probe in range(min(outputs, probes)):
            if outputs <= probes:
                direction = torch.eye(outputs)[probe].expand_as(y)
            else:
                direction = torch.randn(y.shape, generator=generator).sign() / outputs**0.5
            (slope,) = torch.autograd.grad(y, first, direction.to(y), retain_graph=True)
            squares += slope.square().mean(0) / min(outputs, probes)
    return squares.sqrt() * first.detach().std(0, correction=0)


def importance(model: nn.Module, x: Data) -> Importance:
    """How much each edge, node and input matters on x: the model's input, or a tuple of them.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.
    """
    layers, inputs = tracing.edge_layers(model), tracing.layer_inputs(model, x)
    edges = {layer: edge_moments(layer, inputs.get(name))[1] for name, layer in layers.items()}
    nodes = {layer: scores.amax(-1) for layer, scores in edges.items()}
    for link in tracing.links(model, x):
        nodes[link.layer] = linked_scores(link, edges)[..., link.owners()]
    return Importance(
        {name: edges[layer] for name, layer in layers.items()},
        {name: nodes[layer] for name, layer in layers.items()},
        input_importance(model, x),
    )


def l2_penalty(model: nn.Module) -> Tensor:
    """iTFKAN's sparsity penalty: the sum over all edges of their coefficients' mean square.

    Args:
        model: Any module that holds kanops layers. The result is a scalar.
    """
    return torch.stack(
        [m._coefficient_norms().sum() for m in tracing.edge_layers(model).values()]
    ).sum()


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
    """
    layers, terms = tracing.edge_layers(model), []
    for name, rows in tracing.layer_inputs(model, x, differentiable=True).items():
        if len(rows):
            size = layers[name]._edge_values(rows).abs().mean(0)
            terms.append(l1 * size.sum() + entropy_weight * entropy(size))
    return torch.stack(terms).sum()
