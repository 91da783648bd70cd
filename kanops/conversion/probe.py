"""Finds out, on copies, whether a replacement does all that another library's layer does."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from kanops.conversion import readers
from kanops.conversion.accelerated import accelerate_layer
from kanops.conversion.adopted import Adopted, adopt
from kanops.conversion.assumptions import Assumptions, Part, describe_part, host_class
from kanops.conversion.families import Family
from kanops.conversion.row_folding import odd_shapes
from kanops.nn.base import EdgeLayer
from kanops.nn.convolution import KANConv
from kanops.nn.spline import KANLinear
from kanops.seeding import devices_of, forked_generators, seed_generators
from kanops.torch_private import hook_tables, is_wrapped, tree_leaves

_MODULE_METHODS = (
    "__call__", "train", "_apply", "state_dict", "get_extra_state", "_save_to_state_dict",
    "_load_from_state_dict",
)  # fmt: skip
# Our own methods change these, along with the tensors that they describe.
_SIZES = {"in_features", "out_features", "grid_size"}
LARGE = 4  # Inputs of this size reach past the usual grids, and saturate a tanh.
_PROBE_ROWS = 16
_PROBE_IMAGES = 3
_SMALL_GRADIENT = 0.01  # A gradient under this share of the largest result is held to that share.


@contextmanager
def isolated(module: nn.Module) -> Iterator[None]:
    """Switches autograd on, and leaves the caller's random numbers alone."""
    with torch.inference_mode(False), torch.enable_grad(), forked_generators(devices_of(module)):
        yield


def bare_copy(module: nn.Module) -> Any:
    """Copies it without hooks, and without the graphs of whatever a forward pass has cached."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        memo |= {id(table): type(table)() for table in hook_tables(part)}
        cached = (t for t in tree_leaves(vars(part)) if isinstance(t, Tensor) and not t.is_leaf)
        memo |= {id(t): t.detach() for t in cached}
    return copy.deepcopy(module, memo)


def build_replacement(host: nn.Module, family: Family, in_place: bool) -> Any:
    if not in_place and family.read is not None:
        return family.read(host).train(host.training)
    assert family.adopted is not None
    if in_place:
        return accelerate_layer(host, family.read, family.adopted)
    return adopt(host, None, family.adopted)


def _check_structure(host: nn.Module, family: Family, in_place: bool) -> None:
    if family.adopted is None and in_place:
        raise ValueError(
            "pykan's own methods and cached activations have no place on the kernels; "
            "kanops.convert gives a fast copy that has only its function"
        )
    uncalled = family.inlined if in_place else family.inlined + family.called
    check_plain_module(host, lambda path: path.partition(".")[0] in uncalled)
    for name, parameter in host.named_parameters():
        if name.endswith("grid") and parameter.requires_grad:
            raise ValueError(f"it trains {name}, which is a constant to the kernels")


def check_plain_module(host: nn.Module, is_uncalled: Callable[[str], bool]) -> None:
    """`is_uncalled` says, by its path, whether we would take over a submodule's work."""
    if "forward" in vars(host):
        raise ValueError("its forward has been replaced on the instance")
    for name in _MODULE_METHODS:
        if getattr(type(host), name) is not getattr(nn.Module, name):
            raise ValueError(f"it has its own {name}")
    for path, part in host.named_modules():
        if computed := _computed_tensors(part):
            raise ValueError(f"its {computed[0]} is computed from other parameters")
        if path and is_uncalled(path) and is_wrapped(part):
            raise ValueError(f"its submodule {path} has hooks, which would not be called")
    if any(parameter.is_meta for parameter in host.parameters()):
        raise ValueError("it is on the meta device, where it cannot be checked")


def _computed_tensors(module: nn.Module) -> list[str]:
    """Returns the names that torch's pruning or a parametrization has taken over."""
    tensors = [name for name, value in vars(module).items() if isinstance(value, Tensor)]
    pruned = [name for name in tensors if hasattr(module, f"{name}_orig")]
    return pruned + list(getattr(module, "parametrizations", ()))


def _check_arguments(host: nn.Module, ours: nn.Module) -> dict[str, bool]:
    """Returns the other settings of its switches."""
    forwards = (host.forward, MethodType(getattr(ours, "ADOPTED", type(ours)).forward, ours))
    theirs, mine = (list(inspect.signature(forward).parameters.values()) for forward in forwards)
    for n, argument in enumerate(theirs[1:], start=1):
        if n >= len(mine) or (argument.name, argument.default) != (mine[n].name, mine[n].default):
            raise ValueError(f"its forward takes {argument.name}, and ours does not")
    return {argument.name: not argument.default for argument in theirs[1:]}


@torch.no_grad()
def _scramble(host: nn.Module) -> None:
    """Moves each value a little, so that a gate or a term which starts at zero or one shows."""
    for name, tensor in (*host.named_parameters(), *host.named_buffers()):
        if tensor.is_floating_point() and not name.endswith("grid") and "symbolic_fun" not in name:
            noise = torch.rand(tensor.shape).to(tensor)
            tensor.copy_(torch.where(tensor == 0, 0.1 * noise, tensor * (0.8 + 0.4 * noise)))


def _probe_input(ours: Any) -> tuple[Tensor, Tensor]:
    """Returns usual inputs, with some across each input's own knots, and large ones."""
    weight = next(ours.parameters())
    layers: list[Any] = [m for m in ours.modules() if isinstance(m, EdgeLayer)]
    if isinstance(ours, KANConv) or not layers:
        x = _probe_images(ours).to(weight)
        return x, LARGE * x
    first = layers[0]
    x = torch.randn(_PROBE_ROWS, first.in_features).to(weight)
    if hasattr(first, "spline_order"):
        across = torch.lerp(first.grid[:, 0], first.grid[:, -1], torch.rand_like(x)).detach()
        return torch.cat([x, across]), LARGE * x
    return x, LARGE * x


def _probe_images(ours: Any) -> Tensor:
    """Returns images with room for three steps of the kernel, and sides that all differ."""
    if isinstance(ours, KANConv):
        conv, channels = ours, ours.in_channels
    else:
        conv = next(m for m in ours.modules() if hasattr(m, "output_padding"))
        channels = ours.inputdim
    steps = zip(conv.kernel_size, conv.stride, conv.dilation, strict=True)
    space = [d * (k - 1) + 2 * s + 1 + n for n, (k, s, d) in enumerate(steps)]
    return torch.randn(_PROBE_IMAGES, channels, *space)


def run_step(
    module: nn.Module, x: Tensor, wants_dx: bool = True, **options: Any
) -> dict[str, Tensor]:
    """Returns the outputs, the gradients, and the next random number."""
    seed_generators(1, devices_of(module))
    x = x.clone().requires_grad_(wants_dx)
    y = module(x.clone(), **options)
    y = y[0] if isinstance(y, tuple) and hasattr(module, "coef") else y  # pykan's bare layer
    if not isinstance(y, Tensor):
        raise ValueError(f"its forward returns a {type(y).__name__}, and ours a tensor")
    drawn = torch.rand(1, device=x.device)
    trained = {f"gradients of {n}": p for n, p in module.named_parameters() if p.requires_grad}
    wanted = {"input gradients": x} | trained if wants_dx else trained
    dy = torch.linspace(1, 9, y.numel()).sin().to(y)
    grads = torch.autograd.grad(y, list(wanted.values()), dy.view(y.shape), materialize_grads=True)
    return {"random": drawn, "outputs": y.detach()} | dict(zip(wanted, grads, strict=True))


def compare(theirs: dict[str, Tensor], mine: dict[str, Tensor], same_names: bool) -> None:
    if not torch.equal(theirs.pop("random"), mine["random"]):
        raise ValueError("it draws random numbers in training, as dropout does")
    scale = max(float(t.nan_to_num(0, 0, 0).abs().max()) for t in theirs.values())
    for what in theirs if same_names else ("outputs", "input gradients"):
        right = theirs[what]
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
        error = float((right - mine[what])[usable].abs().max())
        size = float(right[usable].abs().max())
        measure = size if what == "outputs" else max(size, _SMALL_GRADIENT * scale)
        if not error <= tolerance * measure:
            raise ValueError(
                f"its {what} differ from ours by {error:.3g} (their size is {size:.3g}), "
                "so its forward computes something other than the usual formula"
            )


def record_reads(module: nn.Module, x: Tensor) -> dict[str, set[str]]:
    """Calls the module, and returns the attributes that were read of each submodule, by path."""
    reads: dict[str, set[str]] = {}
    classes = {part: type(part) for part in module.modules()}

    def build_noting_class(path: str, plain: type) -> type:
        def note(self: nn.Module, name: str) -> Any:
            reads.setdefault(path, set()).add(name)
            return object.__getattribute__(self, name)

        return type(plain.__name__, (plain,), {"__getattribute__": note})

    for path, part in list(module.named_modules()):
        part.__class__ = build_noting_class(path, type(part))
    reads.clear()
    module(x)
    found = copy.deepcopy(reads)
    for part, plain in classes.items():
        part.__class__ = plain
    return found


def _describe_parts(host: nn.Module, family: Family, x: Tensor) -> tuple[Part, ...]:
    """Returns what the host's forward relies on, in training or evaluation, that ours does not."""
    theirs = bare_copy(host)
    by_host = record_reads(theirs.train(), x)
    for path, names in record_reads(theirs.eval(), x).items():
        by_host.setdefault(path, set()).update(names)
    by_us = record_reads(build_replacement(theirs, family, in_place=True), x)
    return tuple(
        describe_part(part, path, by_host[path], by_us.get(path, set()) | _SIZES)
        for path, part in host.named_modules()
        if path in by_host and path.partition(".")[0] not in family.called
    )


def _check_side_effects(host: nn.Module, family: Family, x: Tensor) -> None:
    """Runs it in training, and raises if it does anything but compute its result."""
    called = set()
    for path, part in host.named_modules():
        if path and not isinstance(part, nn.Identity):
            part.register_forward_pre_hook(partial(lambda path, *_: called.add(path), path))
    before = dict(vars(host.train()))
    buffers = copy.deepcopy(dict(host.named_buffers(recurse=False)))
    host(x)
    known = family.inlined + family.called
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


def _check_stepping_back(host: nn.Module, family: Family, x: Tensor) -> None:
    """The host's forward must not be misled by the names that we add."""
    ours = build_replacement(bare_copy(host), family, in_place=True)
    ours.forward = MethodType(host_class(ours).forward, ours)  # type: ignore[attr-defined]
    compare(run_step(host, x), run_step(ours, x), same_names=True)


def _needs_even_knots(host: nn.Module, family: Family, x: Tensor) -> bool:
    """Whether the host's formula fails on the knots that our `update_grid` would give it."""
    uneven = bare_copy(host)
    grid = uneven.grid.data
    uneven.grid.data = grid + torch.rand(grid.shape).to(grid) * grid.diff().min() / 2
    ours = build_replacement(bare_copy(uneven), family, in_place=True)
    try:
        compare(run_step(uneven, x), run_step(ours, x), same_names=True)
    except ValueError:
        return True
    return False


def _find_folds(host: nn.Module, ours: EdgeLayer) -> tuple[str, ...]:
    found = set()
    for kind, shape in odd_shapes(ours.in_features, ours.out_features).items():
        x = torch.randn(shape).to(next(ours.parameters()))
        try:
            theirs = run_step(host, x)
        except (RuntimeError, AssertionError, ValueError, IndexError):
            continue  # it takes no such input
        folded = x.reshape(-1, ours.in_features)
        if theirs["outputs"].numel() != len(folded) * ours.out_features:
            continue  # not a result for each row: it broadcasts by accident, or ignores columns
        if theirs["outputs"].shape != (*shape[:-1], ours.out_features):
            found.add(kind)
            theirs["input gradients"], x = theirs["input gradients"].view_as(folded), folded
        try:
            compare(theirs, run_step(ours, x), same_names=False)
        except ValueError as error:
            raise ValueError(f"on an input of shape {shape}, {error}") from error
    return tuple(sorted(found))


def _examine(host: nn.Module, family: Family, in_place: bool) -> Assumptions:
    is_pykan = family.read in (readers.pykan_network, readers.pykan_layer)
    theirs = bare_copy(host)

    def prepare(training: bool) -> tuple[nn.Module, dict[str, bool], Tensor, Tensor]:
        ours = build_replacement(bare_copy(theirs), family, in_place).train(training)
        theirs.train(training)
        switches = {} if is_pykan else _check_arguments(theirs, ours)
        return ours, switches, *_probe_input(ours)

    def compare_step(ours: nn.Module, x: Tensor, **options: bool) -> None:
        expected = run_step(theirs, x, **options)
        compare(expected, run_step(ours, x, **options), same_names=isinstance(ours, Adopted))

    ours, _, usual, _ = prepare(training=False)
    compare_step(ours, usual)
    _scramble(theirs)
    ours, _, usual, _ = prepare(training=True)
    compare_step(ours, usual)
    ours, switches, usual, large = prepare(training=False)
    compare_step(ours, large)
    compare_step(ours, usual, **switches)
    if is_pykan:
        return Assumptions()
    if hasattr(theirs, "regularization_loss") and hasattr(type(ours), "regularization_loss"):
        both: list[Any] = [theirs, ours]
        penalties = [torch.as_tensor(layer.regularization_loss()).cpu().double() for layer in both]
        if not torch.allclose(penalties[0], penalties[1], rtol=1e-2):
            raise ValueError("its regularization_loss differs from ours")
    folds = _find_folds(theirs, ours) if isinstance(ours, EdgeLayer) else ()
    _check_side_effects(bare_copy(theirs), family, usual)
    if not in_place:
        return Assumptions(folds=folds)
    _check_stepping_back(theirs, family, usual)
    needs_even_knots = isinstance(ours, KANLinear) and _needs_even_knots(theirs, family, usual)
    return Assumptions(_describe_parts(host, family, usual), folds, needs_even_knots)


def examine(host: nn.Module, family: Family, in_place: bool) -> Assumptions:
    """Raises ValueError, with the reason, unless nothing would be lost."""
    _check_structure(host, family, in_place)
    try:
        with isolated(host):
            seed_generators(0, devices_of(host))
            return _examine(host, family, in_place)
    except (RuntimeError, AttributeError, TypeError, AssertionError, IndexError) as error:
        raise ValueError(f"trying a copy of it raised {type(error).__name__}: {error}") from error
