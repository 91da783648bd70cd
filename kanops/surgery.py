"""Running and swapping modules inside someone else's model."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from torch import nn

from kanops.nn.spline import KANLinear

Model = TypeVar("Model", bound=nn.Module)


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Runs the model in eval mode, then restores its modes and whatever its forward cached."""
    before = [(module, dict(vars(module))) for module in model.modules()]
    try:
        for module, _ in before:
            module.training = False
        yield
    finally:
        for module, attributes in before:
            vars(module).clear()
            vars(module).update(attributes)


def swap(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    """Puts each replacement wherever its original is used, so shared modules stay shared."""
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            if child in replacements:
                parent._modules[name] = replacements[child]
                _leave_fast_path(model, parent)


def _leave_fast_path(model: nn.Module, parent: nn.Module) -> None:
    # In eval mode torch's encoder reads linear1.weight itself instead of calling the module.
    if isinstance(parent, nn.TransformerEncoderLayer):
        parent.activation_relu_or_gelu = 0
        for module in model.modules():
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False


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

    Args:
        model: Any module. It is returned.
        names: One pattern, or several.
        layer: The class, or a function, that makes each new module.
        **options: Passed to it.
    """
    uncalled = {m.out_proj for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
    linears = {
        name: module
        for name, module in model.named_modules(remove_duplicate=False)
        if name and isinstance(module, nn.Linear) and module not in uncalled
    }
    replacements: dict[nn.Module, nn.Module] = {}
    for pattern in [names] if isinstance(names, str) else names:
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
            replacements[old] = new.train(old.training)
    swap(model, replacements)
    return model
