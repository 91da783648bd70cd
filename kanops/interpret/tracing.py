"""Finds a model's KAN layers, and what reaches each of them on the caller's data."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from kanops.conversion import undisturbed
from kanops.nn.base import EdgeLayer
from kanops.nn.network import KAN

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


def chains(model: nn.Module) -> list[list[EdgeLayer]]:
    """The runs of layers that feed each other directly, in a `KAN` or an `nn.Sequential`."""
    runs: list[list[EdgeLayer]] = []
    for module in model.modules():
        if isinstance(module, KAN) or type(module) is nn.Sequential:
            runs.append([])
            for child in module.layers if isinstance(module, KAN) else module:
                if isinstance(child, EdgeLayer):
                    runs[-1].append(child)
                elif not isinstance(child, nn.Dropout | nn.Identity):
                    runs.append([])
    return [run for run in runs if len(run) > 1]


@torch.no_grad()
def layer_inputs(model: nn.Module, x: Data) -> dict[str, Tensor]:
    """(rows, [groups,] in) inputs of each layer in eval mode. An expert has only its own rows.

    Long inputs are thinned to a few thousand rows, plus each input's least and greatest value.
    """
    layers = edge_layers(model)
    seen: dict[str, list[Tensor]] = {name: [] for name in layers}

    def record(name: str, layer: EdgeLayer, given: tuple[Tensor, ...]) -> None:
        seen[name].append(given[0].reshape(-1, *layer.input_shape))

    hooks = [layer.register_forward_pre_hook(partial(record, n)) for n, layer in layers.items()]
    try:
        with undisturbed(model):
            model(*arguments(x))
    finally:
        for hook in hooks:
            hook.remove()
    return {name: _thinned(torch.cat(rows)) for name, rows in seen.items() if rows}


def _thinned(rows: Tensor) -> Tensor:
    if len(rows) <= _MOST_ROWS:
        return rows
    some = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]
    return torch.cat([rows[some], torch.stack(rows.aminmax(dim=0))])


def edge_blocks(layer: EdgeLayer, rows: Tensor) -> Iterator[Tensor]:
    """The edges' values on `rows`, a few rows at a time."""
    edges = torch.Size(layer.edge_shape).numel()
    return (layer._edge_values(block) for block in rows.split(max(1, _BLOCK_VALUES // edges)))
