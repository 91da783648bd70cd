"""Finds out, on copies, whether a replacement does all that another library's layer does."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kanops.conversion import readers
from kanops.conversion.adopted import Adopted, adopt
from kanops.conversion.families import Family
from kanops.conversion.shapes import odd_shapes
from kanops.nn.base import EdgeLayer
from kanops.nn.convolution import KANConv
from kanops.torch_private import has_hooks, hook_tables, tree_leaves

_MACHINERY = (
    "__call__", "train", "_apply", "state_dict", "get_extra_state", "_save_to_state_dict",
    "_load_from_state_dict",
)  # fmt: skip
_OTHER_FORMULA = "so its forward computes something other than the usual formula"


class Findings(NamedTuple):
    folds: frozenset[str]  # the kinds of input that it folds into rows
    settings: frozenset[str]  # the plain attributes that its forward reads


@contextmanager
def quietly(module: nn.Module) -> Iterator[None]:
    """With autograd on, and the caller's random numbers left alone."""
    gpus = {p.device for p in module.parameters() if p.is_cuda}
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(gpus):
        yield


def bare_copy(module: nn.Module) -> Any:
    """Without hooks, and without the graphs of whatever a forward pass has cached."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        memo |= {id(table): type(table)() for table in hook_tables(part)}
        cached = (t for t in tree_leaves(vars(part)) if isinstance(t, Tensor) and not t.is_leaf)
        memo |= {id(t): t.detach() for t in cached}
    return copy.deepcopy(module, memo)


def replacement(host: nn.Module, family: Family, in_place: bool) -> Any:
    if in_place or family.read is None:
        return adopt(host, family.read, family.adopted)
    return family.read(host).train(host.training)


def _check_structure(host: nn.Module, family: Family, in_place: bool) -> None:
    if family.adopted is None and in_place:
        raise ValueError(
            "pykan's own methods and cached activations have no place on the kernels; "
            "kanops.convert gives a fast copy that has only its function"
        )
    if "forward" in vars(host):
        raise ValueError("its forward has been replaced on the instance")
    for name in _MACHINERY:
        if getattr(type(host), name) is not getattr(nn.Module, name):
            raise ValueError(f"it has its own {name}")
    for path, part in host.named_modules():
        computed = [
            n for n, t in vars(part).items() if isinstance(t, Tensor) and hasattr(part, f"{n}_orig")
        ]
        if computed := computed or list(getattr(part, "parametrizations", ())):
            raise ValueError(f"its {computed[0]} is computed from other parameters")
        skipped = (
            family.inlined.split() if in_place else (family.inlined + " " + family.called).split()
        )
        if path.partition(".")[0] in skipped and has_hooks(part):
            raise ValueError(f"its submodule {path} has hooks, which would not be called")
    for name, parameter in host.named_parameters():
        if name.endswith("grid") and parameter.requires_grad:
            raise ValueError(f"it trains {name}, which is a constant to the kernels")
        if parameter.is_meta:
            raise ValueError("it is on the meta device, where it cannot be checked")


def _check_arguments(host: nn.Module, ours: nn.Module) -> dict[str, bool]:
    """Returns the other settings of its switches."""
    theirs, mine = (list(inspect.signature(m.forward).parameters.values()) for m in (host, ours))
    for n, argument in enumerate(theirs[1:], start=1):
        if n >= len(mine) or (argument.name, argument.default) != (mine[n].name, mine[n].default):
            raise ValueError(f"its forward takes {argument.name}, and ours does not")
    return {argument.name: not argument.default for argument in theirs[1:]}


@torch.no_grad()
def _scramble(host: nn.Module) -> None:
    """So that a gate or a term which starts at zero or one shows."""
    for name, tensor in (*host.named_parameters(), *host.named_buffers()):
        if tensor.is_floating_point() and not name.endswith("grid") and "symbolic_fun" not in name:
            noise = torch.rand(tensor.shape).to(tensor)
            tensor.copy_(torch.where(tensor == 0, 0.1 * noise, tensor * (0.8 + 0.4 * noise)))


def _batches(ours: Any) -> list[Tensor]:
    """Usual inputs, with some across each input's own knots, and large ones."""
    weight = next(ours.parameters())
    if isinstance(ours, KANConv) or not any(isinstance(m, EdgeLayer) for m in ours.modules()):
        conv = (
            ours
            if isinstance(ours, KANConv)
            else next(m for m in ours.modules() if hasattr(m, "output_padding"))
        )
        steps = zip(conv.kernel_size, conv.stride, conv.dilation, strict=True)
        space = [d * (k - 1) + 2 * s + 1 + n for n, (k, s, d) in enumerate(steps)]
        x = torch.randn(3, ours.in_channels if conv is ours else ours.inputdim, *space).to(weight)
        return [x, 4 * x]
    first: Any = next(m for m in ours.modules() if isinstance(m, EdgeLayer))
    x = torch.randn(16, first.in_features).to(weight)
    if hasattr(first, "spline_order"):
        across = torch.lerp(first.grid[:, 0], first.grid[:, -1], torch.rand_like(x)).detach()
        return [torch.cat([x, across]), 4 * x]
    return [x, 4 * x]


def _results(module: nn.Module, x: Tensor, **options: Any) -> dict[str, Tensor]:
    torch.manual_seed(1)
    x = x.clone().requires_grad_()
    y = module(x.clone(), **options)
    y = y[0] if isinstance(y, tuple) and hasattr(module, "coef") else y  # pykan's bare layer
    if not isinstance(y, Tensor):
        raise ValueError(f"its forward returns a {type(y).__name__}, and ours a tensor")
    drawn = torch.rand(1, device=x.device)
    trained = {f"gradients of {n}": p for n, p in module.named_parameters() if p.requires_grad}
    wanted, dy = {"input gradients": x} | trained, torch.linspace(1, 9, y.numel()).sin().to(y)
    grads = torch.autograd.grad(y, list(wanted.values()), dy.view(y.shape), materialize_grads=True)
    return {"random": drawn, "outputs": y.detach()} | dict(zip(wanted, grads, strict=True))


def _compare(theirs: dict[str, Tensor], mine: dict[str, Tensor], same_names: bool) -> None:
    if not torch.equal(theirs.pop("random"), mine["random"]):
        raise ValueError("it draws random numbers in training, as dropout does")
    scale = max(float(t.nan_to_num(0, 0, 0).abs().max()) for t in theirs.values())
    for what, right in list(theirs.items())[: None if same_names else 2]:
        if right.shape != mine[what].shape:
            raise ValueError(
                f"its {what} have shape {tuple(right.shape)}, not {tuple(mine[what].shape)}"
            )
        usable = right.isfinite()
        if not usable.any():
            if what == "outputs":
                raise ValueError("its own outputs are not finite on a probe batch")
            continue
        # Half the digits. Peers build constants in float32 even when they run in float64.
        tolerance = max(torch.finfo(right.dtype).eps, torch.finfo(torch.float32).eps) ** 0.5
        error, size = (right - mine[what])[usable].abs().max(), right[usable].abs().max()
        if not error <= tolerance * (size if what == "outputs" else max(size, 0.01 * scale)):
            raise ValueError(
                f"its {what} differ from ours by {error:.3g} (their size is {size:.3g}), "
                + _OTHER_FORMULA
            )


def _watched(host: nn.Module, family: Family, x: Tensor) -> frozenset[str]:
    """Runs it in training for its side effects. Returns the settings that it read."""
    read, called = set(), set()

    def noting(self: nn.Module, name: str) -> Any:
        read.add(name)
        return object.__getattribute__(self, name)

    for path, part in host.named_modules():
        if path and not isinstance(part, nn.Identity):
            part.register_forward_pre_hook(partial(lambda path, *_: called.add(path), path))
    before, buffers = (
        dict(vars(host.train())),
        copy.deepcopy(dict(host.named_buffers(recurse=False))),
    )
    host.__class__ = type(type(host).__name__, (type(host),), {"__getattribute__": noting})
    host(x)
    known = (family.inlined + " " + family.called).split()
    if strangers := sorted(path for path in called if path.partition(".")[0] not in known):
        raise ValueError(f"it calls its submodule {strangers[0]}, and ours would not")
    stored = [n for n, value in vars(host).items() if n not in before or before[n] is not value]
    stored += [
        n
        for n, t in host.named_buffers(recurse=False)
        if n not in buffers or not t.equal(buffers[n])
    ]
    if stored:
        raise ValueError(f"its forward stores {stored[0]}, and ours would not")
    plain = {n for n, value in before.items() if isinstance(value, bool | int | float | str)}
    return frozenset(read & plain - {"training"})


def _folds(host: nn.Module, ours: EdgeLayer) -> frozenset[str]:
    found = set()
    for kind, shape in odd_shapes(ours.in_features, ours.out_features).items():
        x = torch.randn(shape).to(next(ours.parameters()))
        try:
            theirs = _results(host, x)
        except (RuntimeError, AssertionError, ValueError, IndexError):
            continue  # it takes no such input
        folded = x.reshape(-1, ours.in_features)
        if theirs["outputs"].numel() != len(folded) * ours.out_features:
            continue  # not a result for each row: it broadcasts by accident, or ignores columns
        if theirs["outputs"].shape != (*shape[:-1], ours.out_features):
            found.add(kind)
            theirs["input gradients"], x = theirs["input gradients"].view_as(folded), folded
        try:
            _compare(theirs, _results(ours, x), False)
        except ValueError as error:
            raise ValueError(f"on an input of shape {shape}, {error}") from error
    return frozenset(found)


def _examine(host: nn.Module, family: Family, in_place: bool) -> Findings:
    is_pykan, theirs = family.read in (readers.pykan_network, readers.pykan_layer), bare_copy(host)
    for scrambled, training in ((False, False), (True, True), (True, False)):
        if scrambled and training:
            _scramble(theirs)
        ours = replacement(bare_copy(theirs), family, in_place).train(training)
        switches = {} if is_pykan else _check_arguments(theirs, ours)
        usual, large = _batches(ours)
        runs = [(usual, {})] if training or not scrambled else [(large, {}), (usual, switches)]
        for x, options in runs:
            expected = _results(theirs.train(training), x, **options)
            _compare(expected, _results(ours, x, **options), isinstance(ours, Adopted))
    if is_pykan:
        return Findings(frozenset(), frozenset())
    if hasattr(theirs, "regularization_loss") and hasattr(type(ours), "regularization_loss"):
        penalties = [torch.as_tensor(m.regularization_loss()).double() for m in (theirs, ours)]
        if not torch.allclose(penalties[0], penalties[1], rtol=1e-2):
            raise ValueError("its regularization_loss differs from ours")
    folds = _folds(theirs, ours) if isinstance(ours, EdgeLayer) else frozenset()
    return Findings(folds, _watched(theirs, family, usual))


def examine(host: nn.Module, family: Family, in_place: bool) -> Findings:
    """Raises ValueError, with the reason, unless nothing would be lost."""
    _check_structure(host, family, in_place)
    try:
        with quietly(host):
            torch.manual_seed(0)
            return _examine(host, family, in_place)
    except (RuntimeError, AttributeError, TypeError, AssertionError, IndexError) as error:
        raise ValueError(f"trying a copy of it raised {type(error).__name__}: {error}") from error
