"""Changing a layer that several processes train together, under DDP or FSDP."""

import gc
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from kanops.torch_private import fsdp_parameter_class, fsdp_parameter_places, replacing_parameters


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor. Importing their module takes a second, so this does not."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def _distribute(whole: Tensor, like: Any, source: int | None) -> Any:
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(whole, like.device_mesh, like.placements, src_data_rank=source)


def scatter_like(whole: Tensor, like: Tensor) -> Tensor:
    """Shards the first rank's `whole` as `like` is sharded. Every rank must call it."""
    return _distribute(whole, like, source=0)


def own_parts(tensor: Any, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Returns this rank's part of `tensor`, and the same part of `whole`. No rank has to wait."""
    if not is_sharded(tensor):
        return tensor, whole
    return tensor.to_local(), _distribute(whole, tensor, source=None).to_local()


def call_unsharded(module: nn.Module, x: Tensor) -> Tensor:
    """Calls a module from outside FSDP's forward pass, where its parameters are shards."""
    parameters: dict[str, Any] = dict(module.named_parameters())
    whole = {name: p.full_tensor() for name, p in parameters.items() if is_sharded(p)}
    if not whole:
        return module(x)
    with replacing_parameters(module, whole):
        return module.forward(x)


@dataclass
class Peers:
    """The other processes that train a module. In a program of one process there are none."""

    replicating: list[DistributedDataParallel] = field(default_factory=list)
    # FSDP's lasting copy of each parameter. The module may hold a passing, whole one instead.
    shards: dict[tuple[nn.Module, str], Any] = field(default_factory=dict)

    def exist(self) -> bool:
        return bool(self.replicating or self.shards)

    def _groups(self) -> list[Any]:
        if self.shards:
            mesh = next(iter(self.shards.values())).device_mesh
            return [mesh.get_group(dim) for dim in range(mesh.ndim)]
        return [wrapper.process_group for wrapper in self.replicating[:1]]

    def gather(self, rows: Tensor) -> Tensor:
        """Returns all ranks' rows, in the same order on each. Their numbers may differ."""
        for group in self._groups():
            rows = _gather_rows(rows, group)
        return rows

    def read(self, module: nn.Module, name: str) -> Tensor:
        """Returns the whole of a parameter, in the precision in which it is stored."""
        shard = self.shards.get((module, name))
        return getattr(module, name) if shard is None else shard.full_tensor()

    def write(self, module: nn.Module, name: str, whole: Tensor) -> None:
        """Overwrites a parameter, unseen by autograd. All ranks must give the same value."""
        for tensor in (getattr(module, name), self.shards.get((module, name))):
            if tensor is not None:
                target, value = own_parts(tensor.data, whole.to(tensor.dtype).contiguous())
                target.copy_(value)

    def refuse_if_sharded(self, action: str) -> None:
        if self.shards:
            raise RuntimeError(
                f"{action} cannot change parameters that FSDP has sharded; call it before "
                "fully_shard, or on an unsharded model with the same state_dict"
            )

    def prepare_new_parameters(self, action: str) -> None:
        """A wrapper averages only the gradients of the parameters that it was built with."""
        self.refuse_if_sharded(action)
        message = (
            f"{action} makes new parameters, which the existing DistributedDataParallel would not "
            "keep equal across the ranks; wrap the model again"
        )
        for wrapper in self.replicating:
            wrapper.register_forward_pre_hook(partial(_refuse_training, message))
            warnings.warn(message, stacklevel=3)


def _refuse_training(message: str, *_: object) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(message)


def _gather_rows(rows: Tensor, group: Any) -> Tensor:
    ranks = range(distributed.get_world_size(group))
    own_count = torch.tensor([len(rows)], device=rows.device)
    counts = [torch.empty_like(own_count) for _ in ranks]
    distributed.all_gather(counts, own_count, group)
    lengths = [int(count) for count in counts]
    padded = rows.new_zeros(max(1, *lengths), *rows.shape[1:])
    padded[: len(rows)] = rows
    parts = [torch.empty_like(padded) for _ in ranks]
    distributed.all_gather(parts, padded, group)
    return torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])


def _has_other_ranks() -> bool:
    return distributed.is_initialized() and distributed.get_world_size() > 1


def _live_objects(classes: tuple[type, ...]) -> Iterable[Any]:
    gc.collect()  # The ranks must agree on whether a dropped wrapper still counts.
    return [thing for thing in gc.get_objects() if issubclass(type(thing), classes)]


def find_peers(model: nn.Module, action: str) -> Peers:
    """Finds the wrappers that hold any of the model's parameters.

    DDP leaves no mark on what it wraps, so this searches Python's objects. To assume that a process
    group means shared training would hang every program whose ranks train separate models.
    """
    peers = Peers()
    if not (distributed.is_available() and distributed.is_initialized()):
        return peers
    from torch.distributed.fsdp import FullyShardedDataParallel

    modules = set(model.modules())
    parameters = set(model.parameters())
    wrappers = (DistributedDataParallel, FullyShardedDataParallel, fsdp_parameter_class())
    for found in _live_objects(wrappers):
        if isinstance(found, DistributedDataParallel):
            if _has_other_ranks() and not parameters.isdisjoint(found.parameters()):
                peers.replicating.append(found)
        elif isinstance(found, FullyShardedDataParallel):
            if not modules.isdisjoint(found.modules()):
                raise RuntimeError(
                    f"{action} cannot change the flat parameters of FullyShardedDataParallel; "
                    "call it before wrapping the model"
                )
        else:
            places = fsdp_parameter_places(found)
            peers.shards |= {place: shard for place, shard in places.items() if place[0] in modules}
    return peers


def find_sampling_peers(model: nn.Module, action: str) -> Peers:
    """The same for an action that depends on samples. It warns if other ranks' are left out."""
    peers = find_peers(model, action)
    if distributed.is_available() and _has_other_ranks() and not peers.exist():
        warnings.warn(
            f"{action} uses only this process's samples, since neither DistributedDataParallel nor "
            "fully_shard holds the model. If the ranks are to share it, wrap it first or give them "
            "the same samples",
            stacklevel=3,
        )
    return peers
