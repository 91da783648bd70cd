"""Edge curves, and how much each edge, node, input and expert matters."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from kanops.backends.checks import check_input
from kanops.interpret import tracing
from kanops.interpret.links import Link, find_links
from kanops.interpret.tracing import Data
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.nn.mixture import MixtureOfKAN


def curves(layer: EdgeLayer, x: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each edge's value at x, (..., out, in), and the bias.

    `values.sum(-1) + bias` is the layer's output in eval mode.

    Args:
        layer: Any kanops layer.
        x: (..., in_features).

    Examples:
        >>> layer, x = kanops.KANLinear(3, 2), torch.randn(8, 3)
        >>> values, bias = kanops.interpret.curves(layer, x)
        >>> torch.allclose(values.sum(-1) + bias, layer(x), atol=1e-5)
        True
    """
    if not isinstance(layer, EdgeLayer):
        raise TypeError(f"curves takes one kanops layer, got {type(layer).__name__}")
    tracing.require_own_functions(layer)
    check_input(x, layer._all_edges().weight, layer.input_shape)
    layer._require_curves()
    return layer._edge_values(x), layer._offset()


@torch.no_grad()
def edge_moments(layer: EdgeLayer, rows: Tensor | None) -> tuple[Tensor, Tensor]:
    """Returns the mean and the standard deviation of each edge's values, or zeros for no rows."""
    weight = layer._all_edges().weight
    total = weight.new_zeros(layer.edge_shape)
    if rows is None or not len(rows):
        return total, total
    # Summing about one row's values keeps a large constant from swamping the variance.
    centre = layer._edge_values(rows[0])
    squares = total.clone()
    for values in tracing.edge_value_blocks(layer, rows):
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


def node_scores(link: Link, edges: dict[EdgeLayer, Tensor]) -> Tensor:
    """Returns, for each input of the following layer, its strongest edge in or, if less, out."""
    by_output = edges[link.layer].amax(-1)
    leaving = edges[link.following].amax(-2)
    owners = link.owners().expand_as(by_output)
    entering = torch.zeros_like(leaving).scatter_reduce(-1, owners, by_output, "amax")
    return torch.minimum(entering, leaving)


def input_importance(model: nn.Module, x: Data, probes: int = 16) -> Tensor:
    """Returns the root mean square slope of the outputs, times the input's standard deviation.

    With more outputs than `probes`, the slopes are estimated along fixed random directions.
    """
    first, *rest = tracing.as_arguments(x)
    with torch.enable_grad(), inspecting(model):
        first = first.detach().clone().requires_grad_()
        y = model(first, *rest).reshape(len(first), -1)
        outputs = y.shape[1]
        generator = torch.Generator().manual_seed(0)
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
    """Measures how much each edge, node and input matters on x.

    Args:
        model: Any module that holds kanops layers.
        x: Its input, or a tuple of its arguments.

    Examples:
        >>> found = kanops.interpret.importance(kanops.KAN([2, 3, 1]), torch.randn(100, 2))
        >>> found.edges["layers.0"].shape, found.inputs.shape
        (torch.Size([3, 2]), torch.Size([2]))
    """
    layers = tracing.edge_layers(model)
    inputs = tracing.layer_inputs(model, x)
    edges = {layer: edge_moments(layer, inputs.get(name))[1] for name, layer in layers.items()}
    nodes = {layer: scores.amax(-1) for layer, scores in edges.items()}
    for link in find_links(model, x):
        nodes[link.layer] = node_scores(link, edges)[..., link.owners()]
    return Importance(
        {name: edges[layer] for name, layer in layers.items()},
        {name: nodes[layer] for name, layer in layers.items()},
        input_importance(model, x),
    )


@torch.no_grad()
def expert_loads(model: nn.Module, x: Data) -> dict[str, Tensor]:
    """Returns each mixture's mean gates for each of a sample's rows: (variables, experts)."""
    given = tracing.as_arguments(x)
    names = {m: name for name, m in model.named_modules() if isinstance(m, MixtureOfKAN)}
    loads: dict[str, Tensor] = {}

    def record(mixture: MixtureOfKAN, inputs: tuple[Tensor, ...]) -> None:
        gates = mixture.gates(inputs[0])
        loads[names[mixture]] = gates.reshape(len(given[0]), -1, gates.shape[-1]).mean(0).cpu()

    with inspecting(model, [mixture.register_forward_pre_hook(record) for mixture in names]):
        model(*given)
    return loads
