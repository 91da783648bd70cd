"""Swapping modules inside someone else's model."""

from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any, TypeVar

import torch
from torch import nn

from kanops.nn.spline import KANLinear

Model = TypeVar("Model", bound=nn.Module)


def replace_modules(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    """Puts each replacement wherever its original is used, so shared modules stay shared."""
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            if child in replacements:
                parent._modules[name] = replacements[child]
                _disable_encoder_fast_path(model, parent)


def _disable_encoder_fast_path(model: nn.Module, parent: nn.Module) -> None:
    # In eval mode torch's encoder reads linear1.weight itself instead of calling the module.
    if isinstance(parent, nn.TransformerEncoderLayer):
        parent.activation_relu_or_gelu = 0
        for module in model.modules():
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False


def _describe_weight(new: nn.Module, old: nn.Linear) -> None:
    """Hosts such as T5 read `weight.dtype`. This one has no values, so computing with it fails."""
    if not hasattr(new, "weight"):
        like = next(new.parameters(), old.weight)
        empty = torch.empty(old.out_features, 0, dtype=like.dtype, device=like.device)
        new.register_buffer("weight", empty, persistent=False)


def replace_linear(
    model: Model,
    names: str | Iterable[str] = "*",
    layer: Callable[..., nn.Module] = KANLinear,
    **options: Any,
) -> Model:
    """Swaps the `nn.Linear`s whose names match for fresh KAN layers, in place.

    `names` are as in `model.named_modules()`, with `*` as a wildcard. Each new module is
    `layer(in_features, out_features, bias=..., device=..., dtype=..., **options)` and starts
    untrained. `nn.MultiheadAttention` never calls its output projection, so that one is left.
    A new module that has no `weight` gets an empty one, for hosts that read its dtype or device.

    Args:
        model: Any module. It is returned.
        names: One pattern, or several.
        layer: The class, or a function, that makes each new module.
        **options: Passed to it.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Linear(8, 2))
        >>> [type(m).__name__ for m in kanops.replace_linear(model, "0", grid_size=3)]
        ['KANLinear', 'Linear']
    """
    uncalled = {m.out_proj for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
    linears = {
        name: module
        for name, module in model.named_modules(remove_duplicate=False)
        if name and isinstance(module, nn.Linear) and module not in uncalled
    }
    replacements: dict[nn.Module, nn.Module] = {}
    patterns = [names] if isinstance(names, str) else names
    for pattern in patterns:
        matches = [module for name, module in linears.items() if fnmatchcase(name, pattern)]
        if not matches:
            known = ", ".join(linears) or "none"
            raise ValueError(f"no nn.Linear in the model matches {pattern!r}; it has: {known}")
        for old in matches:
            like = {
                "bias": old.bias is not None,
                "device": old.weight.device,
                "dtype": old.weight.dtype,
            }
            new = layer(old.in_features, old.out_features, **like | options)
            _describe_weight(new, old)
            replacements[old] = new.train(old.training)
    replace_modules(model, replacements)
    return model
