"""Turning other libraries' layers into ours, checked against the original."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from kanops import peers
from kanops.nn.base import EdgeLayer
from kanops.surgery import Model, swap


def _reader(module: nn.Module) -> peers.Reader | None:
    if isinstance(module, EdgeLayer):
        return None
    for attributes, reader in peers.READERS.items():
        if all(hasattr(module, name) for name in attributes):
            return reader
    return None


def convert(layer: nn.Module) -> nn.Module:
    """A kanops layer with the function of another library's layer, which is left as it is.

    It reads efficient-kan, pykan (a layer, or a network with numeric edges), Wav-KAN, Taylor,
    Jacobi, Cheby, Fourier and FastKAN layers. Outputs and input gradients are compared on a probe
    batch. Raises TypeError for a module that it does not know and ValueError for one that it
    cannot match.
    """
    name = type(layer).__qualname__
    if isinstance(layer, EdgeLayer):
        return layer
    reader = _reader(layer)
    if reader is None:
        raise TypeError(
            f"cannot convert {name}: it is not a KAN layer that kanops knows. "
            "For a model that contains such layers, use kanops.accelerate(model)"
        )
    try:
        with torch.inference_mode(False), torch.enable_grad(), _own_random_state(layer):
            ours = reader(layer)
            _compare(layer, ours)
    except (ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"cannot convert {name}: {error}") from error
    return ours.train(layer.training)


@contextmanager
def _own_random_state(module: nn.Module) -> Iterator[None]:
    with torch.random.fork_rng({p.device for p in module.parameters() if p.is_cuda}):
        yield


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


def _probe(first: EdgeLayer) -> Tensor:
    """Unit normal rows and, for a spline, rows across each input's own knots."""
    weight, generator = first._edges().weight, torch.Generator().manual_seed(0)
    x = torch.randn(32, first.in_features, generator=generator, device="cpu").to(weight)
    if hasattr(first, "spline_order"):
        grid = first.get_buffer("grid")
        across = torch.rand(x.shape, generator=generator, device="cpu").to(weight)
        x = torch.cat([x, torch.lerp(grid[:, 0], grid[:, -1], across)])
    return x


def _compare(peer: nn.Module, ours: nn.Module) -> None:
    x = _probe(next(m for m in ours.modules() if isinstance(m, EdgeLayer))).requires_grad_()
    results = []
    for module in (peer, ours):
        with undisturbed(module):
            y = module(x)
        y = y[0] if isinstance(y, tuple) else y
        weights = torch.linspace(0.5, 1.5, y.shape[-1]).to(y)
        results.append((y.detach(), torch.autograd.grad((y * weights).sum(), x)[0]))
    # Half the digits. Peers build constants in float32 even when they run in float64.
    tolerance = max(torch.finfo(x.dtype).eps, torch.finfo(torch.float32).eps) ** 0.5
    for what, theirs, mine in zip(("outputs", "input gradients"), *results, strict=True):
        if theirs.shape != mine.shape:
            raise ValueError(
                f"its {what} have shape {tuple(theirs.shape)}, not {tuple(mine.shape)}"
            )
        usable = theirs.isfinite()
        if usable.float().mean() < 0.5:
            raise ValueError(f"its own {what} are not finite on a probe batch")
        error, size = (theirs - mine)[usable].abs().max(), theirs[usable].abs().max()
        if not error <= tolerance * size:
            raise ValueError(
                f"its {what} differ from ours by {error:.3g} (their size is {size:.3g}), "
                "so its forward computes something other than the usual formula"
            )


def accelerate(model: Model) -> Model:
    """Converts in place every KAN layer inside `model` that `convert` knows, and returns `model`.

    A layer that cannot be matched is left and named in a warning. Call this before making the
    optimiser: the new layers have new parameters.
    """
    if _reader(model) is not None:
        raise TypeError(
            f"{type(model).__qualname__} cannot be changed in place; use kanops.convert(model)"
        )
    replacements: dict[nn.Module, nn.Module] = {}
    found = dict(_candidates(model, ""))
    for module, name in found.items():
        try:
            if _reader(module) is peers.pykan_layer:
                raise ValueError("pykan's bare layer returns a tuple; use kanops.convert on it")
            replacements[module] = convert(module)
        except ValueError as error:
            warnings.warn(f"kanops.accelerate left {name} as it is: {error}", stacklevel=2)
    if not found and not any(isinstance(m, EdgeLayer) for m in model.modules()):
        warnings.warn("kanops.accelerate found no KAN layer in the model", stacklevel=2)
    swap(model, replacements)
    return model


def _candidates(module: nn.Module, prefix: str) -> Iterator[tuple[nn.Module, str]]:
    for name, child in module.named_children():
        if _reader(child) is None:
            yield from _candidates(child, f"{prefix}{name}.")
        else:
            yield child, prefix + name
