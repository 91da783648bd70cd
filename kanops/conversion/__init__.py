"""Turning other libraries' layers into ours, with all that they hold, or saying why not."""

import re
import warnings
from collections.abc import Iterator

from torch import nn

from kanops.conversion import probe
from kanops.conversion.assumptions import Assumptions
from kanops.conversion.families import Family, families_of, is_ours
from kanops.conversion.replace import Model
from kanops.conversion.row_folding import FoldRows
from kanops.torch_private import copy_call_hooks

_KAN_NAME = re.compile(r"KA[A-Z]?N|Kan(?![a-z])|Kolmogorov")


def _match_family(layer: nn.Module, in_place: bool) -> tuple[Family, Assumptions]:
    """Returns the first family that reproduces the layer, or raises the first one's reason."""
    reasons = []
    for family in families_of(layer):
        try:
            return family, probe.examine(layer, family, in_place)
        except ValueError as error:
            reasons.append(error)
    raise reasons[0]


def convert(layer: nn.Module) -> nn.Module:
    """An independent kanops copy of another library's layer, which is left as it is.

    It reads efficient-kan, pykan (a layer, or a network with numeric edges), Wav-KAN, Taylor,
    Jacobi, Cheby, Fourier and FastKAN layers, and torch-conv-kan's and convkan's convolutions.

    Args:
        layer: It is recognised by its attributes, and compared with the copy on probe batches.

    Raises:
        TypeError: It is no layer that kanops knows.
        ValueError: It does something that the copy would not. The message says what.

    Examples:
        >>> import neuralforecast.models.kan as efficient_kan
        >>> type(kanops.convert(efficient_kan.KANLinear(4, 2))).__name__
        'KANLinear'
    """
    name = type(layer).__qualname__
    if is_ours(layer):
        return layer
    if not families_of(layer):
        raise TypeError(
            f"cannot convert {name}: it is not a KAN layer that kanops knows. "
            "For a model that contains such layers, use kanops.accelerate(model)"
        )
    try:
        family, assumptions = _match_family(layer, in_place=False)
    except ValueError as error:
        raise ValueError(f"cannot convert {name}: {error}") from error
    with probe.isolated(layer):
        ours = probe.build_replacement(probe.bare_copy(layer), family, in_place=False)
    copy_call_hooks(layer, ours)
    if assumptions.folds:
        ours.register_forward_pre_hook(FoldRows(frozenset(assumptions.folds)))
    return ours


def accelerate(model: Model) -> Model:
    """Puts every KAN layer that kanops knows on its kernels, in place, and returns `model`.

    A layer stays the same object and an instance of its class, with its methods, parameters,
    buffers, hooks and `state_dict` keys, so optimisers and checkpoints carry on. A layer for which
    that cannot be promised is left, and a warning says why. If it is later changed in a way that
    the kernels would miss, as by LoRA, it runs its own forward again and says so once.

    Args:
        model: Any module, or one such layer.

    Examples:
        >>> import neuralforecast.models.kan as efficient_kan
        >>> model = torch.nn.Sequential(efficient_kan.KANLinear(4, 2))
        >>> kanops.accelerate(model) is model
        True
    """
    found = dict(_find_candidates(model, ""))
    for module, name in found.items():
        try:
            if not families_of(module):
                raise ValueError("kanops does not know this kind of KAN layer")
            family, assumptions = _match_family(module, in_place=True)
            with probe.isolated(module):
                probe.build_replacement(module, family, in_place=True)._assumptions = assumptions
        except ValueError as error:
            label = f"{name or 'the model'} as it is ({type(module).__qualname__})"
            warnings.warn(f"kanops.accelerate left {label}: {error}", stacklevel=2)
    if not found and not any(map(is_ours, model.modules())):
        warnings.warn("kanops.accelerate found no KAN layer in the model", stacklevel=2)
    return model


def _find_candidates(module: nn.Module, name: str) -> Iterator[tuple[nn.Module, str]]:
    """Yields the known layers, and the innermost modules that are only named like KAN layers."""
    if families_of(module):
        yield module, name
        return
    inner = [
        found
        for label, child in module.named_children()
        for found in _find_candidates(child, f"{name}.{label}".lstrip("."))
    ]
    yield from inner
    named = _KAN_NAME.search(type(module).__name__) and next(module.parameters(), None) is not None
    if named and not inner and not any(map(is_ours, module.modules())):
        yield module, name
