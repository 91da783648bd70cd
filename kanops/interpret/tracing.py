"""Finds a model's KAN layers, and what reaches each of them on the caller's data."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from kanops.conversion.accelerated import Accelerated
from kanops.nn import distributed
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.nn.spline import KANLinear

# A model's input, or a tuple of its arguments.
Data = Tensor | tuple[Tensor, ...]

_MOST_ROWS = 4096  # So many fix an edge's spread to about one percent.
_BLOCK_VALUES = 1 << 22  # So many edge values are held at a time: 16 MB in float32.
_GRID_MARGIN = 0.01  # The outer knots lie this many standard deviations beyond the data.


def as_arguments(x: Data) -> tuple[Tensor, ...]:
    given = x if isinstance(x, tuple) else (x,)
    if not isinstance(given[0], Tensor):
        raise TypeError(f"x must be a tensor or a tuple of tensors, got {type(given[0]).__name__}")
    if not given[0].numel() or not given[0].isfinite().all():
        raise ValueError("x must hold at least one sample, and only finite values")
    return given


def require_own_functions(model: nn.Module) -> None:
    """Raises if an accelerated module has been changed, so that its edges are not its function."""
    for module in model.modules():
        if isinstance(module, Accelerated):
            module._require_own_function()


def edge_layers(model: nn.Module) -> dict[str, EdgeLayer]:
    """Returns the layers by their names in `model.named_modules()`. A bare layer's name is ""."""
    layers = {name: m for name, m in model.named_modules() if isinstance(m, EdgeLayer)}
    require_own_functions(model)
    if not layers:
        raise ValueError(f"{type(model).__name__} holds no kanops layer")
    return layers


def layer_inputs(model: nn.Module, x: Data, differentiable: bool = False) -> dict[str, Tensor]:
    """Returns each layer's (rows, [groups,] in) inputs in eval mode. An expert has only its rows.

    Long inputs are thinned to a few thousand rows, plus each input's least and greatest value.
    """
    layers = edge_layers(model)
    seen: dict[str, list[Tensor]] = {name: [] for name in layers}

    def record(name: str, layer: EdgeLayer, given: tuple[Tensor, ...]) -> None:
        seen[name].append(given[0].reshape(-1, *layer.input_shape))

    hooks = [layer.register_forward_pre_hook(partial(record, n)) for n, layer in layers.items()]
    keeps_graph = differentiable and torch.is_grad_enabled()
    with torch.set_grad_enabled(keeps_graph), inspecting(model, hooks):
        model(*as_arguments(x))
        return {name: _subsample(torch.cat(rows)) for name, rows in seen.items() if rows}


def shared_inputs(model: nn.Module, x: Data, peers: distributed.Peers) -> dict[str, Tensor]:
    """The same from the samples of all ranks. Each gets the same rows."""
    own = layer_inputs(model, x)
    shared = {}
    for name, layer in edge_layers(model).items():
        like = next(layer.parameters())
        nothing = torch.empty(0, *layer.input_shape, dtype=like.dtype, device=like.device)
        rows = own.get(name, nothing)
        if peers.exist():  # Under autocast a rank's rows may have another dtype than `nothing`.
            rows = peers.gather(rows.to(like.dtype))
        if len(rows) or name in own:
            shared[name] = rows
    return shared


def _subsample(rows: Tensor) -> Tensor:
    if len(rows) <= _MOST_ROWS:
        return rows
    some = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]
    return torch.cat([rows[some], torch.stack([rows.amin(0), rows.amax(0)])])


def update_grids(model: nn.Module, x: Data) -> None:
    """Moves the knots of every spline layer that is not frozen to what reaches it from x."""
    layers = edge_layers(model)
    peers = distributed.find_peers(model, "update_grid")
    for name, rows in shared_inputs(model, x, peers).items():
        layer = layers[name]
        if isinstance(layer, KANLinear) and layer.spline_weight.requires_grad and len(rows):
            margin = _GRID_MARGIN * float(rows.std().nan_to_num())
            layer._as_kanops().update_grid(rows, margin)


def edge_value_blocks(layer: EdgeLayer, rows: Tensor) -> Iterator[Tensor]:
    """Yields the edges' values on `rows`, a few rows at a time."""
    edge_count = torch.Size(layer.edge_shape).numel()
    for block in rows.split(max(1, _BLOCK_VALUES // edge_count)):
        yield layer._edge_values(block)
