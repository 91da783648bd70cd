"""A parameter that changes shape is a new object. An optimiser that has the old one must hear."""

import warnings
from functools import cache
from typing import Any

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakTensorKeyDictionary

_retired: WeakTensorKeyDictionary = WeakTensorKeyDictionary()


def _warn_of_retired(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling() or not _retired:
        return
    held = (p for group in optimizer.param_groups for p in group["params"])
    if names := {_retired.pop(p) for p in held if p in _retired}:
        warnings.warn(
            f"this optimiser no longer trains {', '.join(sorted(names))}, which refining, pruning "
            "or loading has replaced; make a new optimiser",
            stacklevel=3,
        )


@cache
def _watch_optimizers() -> None:
    register_optimizer_step_pre_hook(_warn_of_retired)


def retire(parameter: nn.Parameter, name: str) -> None:
    _retired[parameter] = name
    _watch_optimizers()
