"""Finds a model's KAN layers, and what reaches each of them on the caller's data."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from kanops.nn.base import EdgeLayer
from kanops.nn.network import SplineStack
from kanops.nn.products import Products
from kanops.nn.spline import KANLinear
from kanops.surgery import undisturbed
from kanops.torch_private import tree_leaves

# A model's input, or a tuple of its arguments.
Data = Tensor | tuple[Tensor, ...]

_MOST_ROWS = 4096
_BLOCK_VALUES = 1 << 22


def arguments(x: Data) -> tuple[Tensor, ...]:
    given = x if isinstance(x, tuple) else (x,)
    if not isinstance(given[0], Tensor):
        raise TypeError(f"x must be a tensor or a tuple of tensors, got {type(given[0]).__name__}")
    if not given[0].numel() or not given[0].isfinite().all():
        raise ValueError("x must hold at least one sample, and only finite values")
    return given


def edge_layers(model: nn.Module) -> dict[str, EdgeLayer]:
    """By their names in `model.named_modules()`; a bare layer's name is ""."""
    layers = {name: m for name, m in model.named_modules() if isinstance(m, EdgeLayer)}
    if not layers:
        raise ValueError(f"{type(model).__name__} holds no kanops layer")
    return layers


class Link(NamedTuple):
    """`layer` feeds `following` and nothing else, through `products` if there are any."""

    layer: EdgeLayer
    products: Products | None
    following: EdgeLayer

    def owners(self) -> Tensor:
        """For each output of the layer, the input of the next that it goes into."""
        if self.products is not None:
            return self.products.owners()
        return torch.arange(self.layer.out_features, device=self.layer._all_edges().weight.device)


def declared_links(model: nn.Module) -> list[Link]:
    """Those of a `KAN` or an `nn.Sequential`."""
    found: list[Link] = []
    for module in model.modules():
        if isinstance(module, SplineStack) or type(module) is nn.Sequential:
            last, products = None, None
            for child in module._stages() if isinstance(module, SplineStack) else module:
                if isinstance(child, EdgeLayer):
                    found += [Link(last, products, child)] if last else []
                    last, products = child, None
                elif isinstance(child, Products) and products is None:
                    products = child
                elif not isinstance(child, nn.Dropout | nn.Identity):
                    last = None
    return found


@contextmanager
def _hooked(model: nn.Module, hooks: list[RemovableHandle]) -> Iterator[None]:
    try:
        with undisturbed(model):
            yield
    finally:
        for hook in hooks:
            hook.remove()


@torch.no_grad()
def links(model: nn.Module, x: Data) -> list[Link]:
    """Also those that a forward method makes, between layers that run once."""
    given, calls = arguments(x), []

    def record(layer: EdgeLayer, inputs: tuple[Tensor, ...], y: Tensor) -> None:
        calls.append((layer, inputs[0], y))

    with _hooked(model, [m.register_forward_hook(record) for m in edge_layers(model).values()]):
        expected = model(*given)
    counts = Counter(layer for layer, _, _ in calls)
    found = [
        link
        for link in declared_links(model)
        if max(counts[link.layer], counts[link.following]) <= 1
    ]
    known = {link.layer for link in found}
    for (layer, _, y), (following, taken, _) in product(calls, calls):
        if taken is y and layer not in known and counts[layer] == counts[following] == 1:
            # If nothing else reads y, such as a residual path, spoiling it for others is harmless.
            hooks = [
                layer.register_forward_hook(lambda _m, _x, y: torch.full_like(y, torch.nan)),
                following.register_forward_pre_hook(lambda _m, _x, y=y: (y,)),
            ]
            with _hooked(model, hooks):
                pairs = zip(tree_leaves(model(*given)), tree_leaves(expected), strict=True)
                if all(a.equal(b) for a, b in pairs if isinstance(a, Tensor)):
                    found.append(Link(layer, None, following))
    return found


def layer_inputs(model: nn.Module, x: Data, differentiable: bool = False) -> dict[str, Tensor]:
    """(rows, [groups,] in) inputs of each layer in eval mode. An expert has only its own rows.

    Long inputs are thinned to a few thousand rows, plus each input's least and greatest value.
    """
    layers = edge_layers(model)
    seen: dict[str, list[Tensor]] = {name: [] for name in layers}

    def record(name: str, layer: EdgeLayer, given: tuple[Tensor, ...]) -> None:
        seen[name].append(given[0].reshape(-1, *layer.input_shape))

    hooks = [layer.register_forward_pre_hook(partial(record, n)) for n, layer in layers.items()]
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()), _hooked(model, hooks):
        model(*arguments(x))
        return {name: _thinned(torch.cat(rows)) for name, rows in seen.items() if rows}


def update_grids(model: nn.Module, x: Data) -> None:
    """Moves the knots of every spline layer in a model to what reaches it from x."""
    layers = edge_layers(model)
    for name, rows in layer_inputs(model, x).items():
        if isinstance(layer := layers[name], KANLinear) and len(rows):
            layer.update_grid(rows, margin=0.01 * float(rows.std().nan_to_num()))


def _thinned(rows: Tensor) -> Tensor:
    if len(rows) <= _MOST_ROWS:
        return rows
    some = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]
    return torch.cat([rows[some], torch.stack([rows.amin(0), rows.amax(0)])])


def edge_blocks(layer: EdgeLayer, rows: Tensor) -> Iterator[Tensor]:
    """The edges' values on `rows`, a few rows at a time."""
    edges = torch.Size(layer.edge_shape).numel()
    return (layer._edge_values(block) for block in rows.split(max(1, _BLOCK_VALUES // edges)))
