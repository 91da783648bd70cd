"""Which of a model's KAN layers feed each other, so that the nodes between them can be judged."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kanops.interpret.tracing import Data, as_arguments, edge_layers
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.nn.network import SplineStack
from kanops.nn.products import Products
from kanops.torch_private import tree_leaves


class Link(NamedTuple):
    """`layer` feeds `following` and nothing else, through `products` if there are any."""

    layer: EdgeLayer
    products: Products | None
    following: EdgeLayer

    def owners(self) -> Tensor:
        """Returns, for each output of the layer, the input of the next that it goes into."""
        if self.products is not None:
            return self.products.owners()
        return torch.arange(self.layer.out_features, device=self.layer._all_edges().weight.device)


def declared_links(model: nn.Module) -> list[Link]:
    """Returns the links inside each `KAN` and `nn.Sequential`."""
    found: list[Link] = []
    for module in model.modules():
        if isinstance(module, SplineStack):
            found += _links_along(module._stages())
        elif type(module) is nn.Sequential:
            found += _links_along(module)
    return found


def _links_along(stages: Iterable[nn.Module]) -> Iterator[Link]:
    previous = None
    products = None
    for stage in stages:
        if isinstance(stage, EdgeLayer):
            if previous is not None:
                yield Link(previous, products, stage)
            previous, products = stage, None
        elif isinstance(stage, Products) and products is None:
            products = stage
        elif not isinstance(stage, nn.Dropout | nn.Identity):
            previous = None


@torch.no_grad()
def find_links(model: nn.Module, x: Data) -> list[Link]:
    """Returns the declared links and those that a forward method makes, of layers that run once."""
    given = as_arguments(x)
    calls = []

    def record(layer: EdgeLayer, inputs: tuple[Tensor, ...], y: Tensor) -> None:
        calls.append((layer, inputs[0], y))

    with inspecting(model, [m.register_forward_hook(record) for m in edge_layers(model).values()]):
        expected = model(*given)
    counts = Counter(layer for layer, _, _ in calls)
    found = [
        link
        for link in declared_links(model)
        if counts[link.layer] <= 1 and counts[link.following] <= 1
    ]
    declared = {link.layer for link in found}
    for (layer, _, y), (following, taken, _) in product(calls, calls):
        if taken is y and layer not in declared and counts[layer] == counts[following] == 1:
            link = Link(layer, None, following)
            if _is_only_reader(model, given, expected, link, y):
                found.append(link)
    return found


def _is_only_reader(
    model: nn.Module, given: tuple[Tensor, ...], expected: Any, link: Link, y: Tensor
) -> bool:
    """Spoils y for all but the following layer. That shows if, say, a residual path reads it."""
    hooks = [
        link.layer.register_forward_hook(lambda *_: torch.full_like(y, torch.nan)),
        link.following.register_forward_pre_hook(lambda *_: (y,)),
    ]
    with inspecting(model, hooks):
        pairs = zip(tree_leaves(model(*given)), tree_leaves(expected), strict=True)
        return all(a.equal(b) for a, b in pairs if isinstance(a, Tensor))


def products_after(model: nn.Module) -> dict[str, Products]:
    """Returns the multiplication nodes, by the name of the layer whose outputs they multiply."""
    names = {layer: name for name, layer in edge_layers(model).items()}
    found = {}
    for module in model.modules():
        if isinstance(module, SplineStack):
            for stage, following in pairwise(module._stages()):
                if isinstance(following, Products) and stage in names:
                    found[names[stage]] = following
    return found
