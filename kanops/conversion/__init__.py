"""Turning other libraries' layers into ours, with all that they hold, or saying why not."""

import warnings

from torch import Tensor, nn

from kanops.conversion import probe
from kanops.conversion.assumptions import Assumptions
from kanops.conversion.families import Family, families_of, is_named_like_kan, is_ours
from kanops.conversion.recognition.errors import LeftLayerError, MismatchError
from kanops.conversion.recognition.layer import Recognised, recognise_layer
from kanops.conversion.replace import Model
from kanops.conversion.row_folding import FoldRows
from kanops.torch_private import copy_call_hooks

# A module that is not named like a KAN layer is tried only up to these sizes: a try copies it.
_MOST_PARAMETERS = 1 << 23
_MOST_SUBMODULES = 32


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
            "kanops.accelerate(model) knows more, and takes a model that contains them"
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
    """Puts every KAN layer that kanops can run on its kernels, in place, and returns `model`.

    It finds layers by their attributes, or else by what copies of the model's modules compute.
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
    left = _accelerate_within(model, "", set())
    for name, (module, reason) in left.items():
        label = f"{name or 'the model'} as it is ({type(module).__qualname__})"
        warnings.warn(f"kanops.accelerate left {label}: {reason}", stacklevel=2)
    if not left and not any(map(is_ours, model.modules())):
        warnings.warn("kanops.accelerate found no KAN layer in the model", stacklevel=2)
    return model


def _accelerate_within(
    module: nn.Module, name: str, seen: set[nn.Module]
) -> dict[str, tuple[nn.Module, str]]:
    """Tries the innermost modules first. Returns the KAN layers that it left, with the reasons."""
    if module in seen or isinstance(module, Recognised):
        return {}
    seen.add(module)
    if families_of(module):
        reason = _accelerate_known(module)
        return {} if reason is None else {name: (module, reason)}
    left: dict[str, tuple[nn.Module, str]] = {}
    for label, child in module.named_children():
        left |= _accelerate_within(child, f"{name}.{label}".lstrip("."), seen)
    if not _may_be_layer(module):
        return left
    try:
        recognise_layer(module)
    except ValueError as error:
        is_kan = is_named_like_kan(module) or isinstance(error, LeftLayerError)
        return {name: (module, str(error))} if is_kan and not left else left
    return {}


def _accelerate_known(layer: nn.Module) -> str | None:
    """Returns the reason if a layer with a family's attributes has to be left."""
    try:
        family, assumptions = _match_family(layer, in_place=True)
        with probe.isolated(layer):
            probe.build_replacement(layer, family, in_place=True)._assumptions = assumptions
    except ValueError as error:
        try:
            recognise_layer(layer)
        except ValueError as other:
            return str(other if isinstance(other, MismatchError) else error)
    return None


def _may_be_layer(module: nn.Module) -> bool:
    parts = list(module.modules())
    parameters = [p for p in module.parameters() if not nn.parameter.is_lazy(p)]
    if not parameters or any(map(is_ours, parts)):
        return False
    if is_named_like_kan(module):
        return True
    has_matrix = any(p.dim() > 1 for p in parameters)
    is_small = sum(map(Tensor.numel, parameters)) <= _MOST_PARAMETERS
    is_shallow = len(parts) <= _MOST_SUBMODULES
    return (
        has_matrix
        and is_small
        and is_shallow
        and not type(module).forward.__module__.startswith("torch.")
    )
