"""A parameter that changes shape is a new object. An optimiser that has the old one must hear."""

import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakTensorKeyDictionary

# The name of each parameter that has been replaced, and is still held somewhere.
_replaced: WeakTensorKeyDictionary = WeakTensorKeyDictionary()


def replace_tensor(module: nn.Module, name: str, value: Tensor) -> None:
    """Sets a parameter or a buffer to a tensor of another shape."""
    path, _, leaf = name.rpartition(".")
    owner = module.get_submodule(path)
    old = getattr(owner, leaf)
    value = value.detach().contiguous()
    if isinstance(old, nn.Parameter):
        _replaced[old] = f"{type(module).__name__}.{name}"
        _watch_optimizers()
        value = nn.Parameter(value, old.requires_grad)
    setattr(owner, leaf, value)


@cache
def _watch_optimizers() -> None:
    register_optimizer_step_pre_hook(_warn_if_stale)


def _warn_if_stale(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling() or not _replaced:
        return
    held = (p for group in optimizer.param_groups for p in group["params"])
    if names := {_replaced.pop(p) for p in held if p in _replaced}:
        warnings.warn(
            f"this optimiser no longer trains {', '.join(sorted(names))}, which refining, pruning "
            "or loading has replaced; make a new optimiser",
            stacklevel=3,
        )
