"""Looks for a program that does all that a module does. It works on float32 copies on the CPU."""

import inspect
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.conversion import probe
from kanops.conversion.assumptions import Part, describe_part, name_children
from kanops.conversion.families import is_named_like_kan
from kanops.conversion.recognition import rewriting
from kanops.conversion.recognition.errors import LeftLayerError, MismatchError
from kanops.conversion.recognition.programs import Program, RationalProgram, RecordedProgram
from kanops.conversion.recognition.recording import (
    Recording,
    join_path,
    list_inlined,
    list_tensors,
    record,
)
from kanops.conversion.row_folding import odd_shapes
from kanops.reference.rational import DENOMINATOR_TERMS, NUMERATOR_TERMS
from kanops.seeding import forked_other_generators, seed_generators

# A recording needs a number of rows that no other size is a multiple of.
_ROW_COUNTS = (37, 41, 43, 47, 53, 59, 61, 67, 71, 73)
_MOST_WIDTHS = 16  # So many of a module's sizes are tried as the width of its input.
_MOST_DIMENSIONS = 4
_MOST_WATCHED_VALUES = 256  # Each call compares these.


class Found(NamedTuple):
    program: Program
    parts: tuple[Part, ...]  # what must stay true of the layer


def find_program(host: nn.Module) -> Found:
    """Raises ValueError, with the reason, unless nothing would be lost."""
    inlined = dict(list_inlined(host))
    probe.check_plain_module(host, inlined.__contains__)
    if type(host).forward.__module__.startswith("torch."):
        raise ValueError("kanops does not know this kind of KAN layer")
    _, *options = inspect.signature(host.forward).parameters.values()
    for option in options:
        if option.default is option.empty and "VAR" not in option.kind.name:
            raise ValueError(f"its forward needs {option.name} beside its input")
    with (
        probe.isolated(host),
        forked_other_generators(),
        backends.default_choice(),
        torch.device("cpu"),
        torch.autocast("cpu", enabled=False),
        warnings.catch_warnings(action="ignore"),
    ):
        seed_generators(0, ())
        try:
            return _find_rational(host) or _find_recorded(host)
        except ValueError:
            raise
        except Exception as error:  # The host's own code may raise anything.
            raise ValueError(
                f"trying a copy of it raised {type(error).__name__}: {error}"
            ) from error


def _copy_to_cpu(host: nn.Module) -> nn.Module:
    copied = probe.bare_copy(host).to("cpu", torch.float32)
    for part in copied.modules():
        for name, value in vars(part).items():
            if isinstance(value, Tensor):
                vars(part)[name] = value.cpu().float() if value.is_floating_point() else value.cpu()
    return copied


@torch.no_grad()
def _scramble(module: nn.Module, kept: set[str]) -> None:
    """Moves each value a little, so that no match rests on it. Rising rows, like knots, stay so."""
    for path, tensor in list_tensors(module):
        if not tensor.is_floating_point() or path in kept:
            continue
        noise = torch.rand(tensor.shape)
        gaps = tensor.diff() if tensor.dim() and tensor.shape[-1] > 1 else None
        if gaps is not None and gaps.min() > 0:
            tensor.data = tensor + noise * gaps.min() / 2
        else:
            tensor.data = torch.where(tensor == 0, 0.1 * noise, tensor * (0.8 + 0.4 * noise))


def _try_call(module: nn.Module, x: Tensor) -> Any:
    """Returns None if the module takes no such input."""
    try:
        return module(x.clone())
    except Exception:  # The host's own code may raise anything.
        return None


def _compare(module: nn.Module, program: Program, x: Tensor) -> None:
    wants_dx = True
    try:
        theirs = probe.run_step(module, x)
    except RuntimeError:  # One that fills its terms in place may work only as a first layer.
        wants_dx = False
        theirs = probe.run_step(module, x, wants_dx)
    module.forward = partial(program.run, module)
    try:
        probe.compare(theirs, probe.run_step(module, x, wants_dx), same_names=True)
    except ValueError as error:
        raise MismatchError(*error.args) from error
    finally:
        del module.forward


def _compare_in_each_mode(module: nn.Module, program: Program, x: Tensor) -> None:
    _compare(module.train(), program, x)
    _compare(module.eval(), program, probe.LARGE * x)


def _find_rational(host: nn.Module) -> Found | None:
    """KAT's activation has two small matrices of coefficients, and nothing else."""
    by_terms = {p.shape[1]: name for name, p in host.named_parameters() if p.dim() == 2}
    is_small = len(list(list_tensors(host))) == 2 and not name_children(host)
    if not is_small or by_terms.keys() != {NUMERATOR_TERMS, DENOMINATOR_TERMS}:
        return None
    names = (by_terms[NUMERATOR_TERMS], by_terms[DENOMINATOR_TERMS])
    module = _copy_to_cpu(host)
    numerator, denominator = map(module.get_parameter, names)
    numerator.data = torch.randn(numerator.shape)
    # Sizes that are all near 1 keep a signed denominator away from zero.
    signs = 1 - 2 * (torch.arange(denominator.numel()).view_as(denominator) % 3 == 0)
    denominator.data = signs * (1 + torch.rand(denominator.shape) / 4)
    shapes = [(*range(2, n + 1), 3 * len(denominator)) for n in range(1, _MOST_DIMENSIONS + 1)]
    inputs = [x for x in map(torch.randn, shapes) if _try_call(module, x) is not None]
    for is_signed in (False, True) if inputs else ():
        program = RationalProgram(names, is_signed, tuple(x.dim() for x in inputs))
        try:
            for x in inputs:
                _compare_in_each_mode(module, program, x)
        except ValueError:
            continue
        _check_replay(record(module.train(), inputs[-1]))
        return Found(program, _describe_parts(host, module, inputs[0], set()))
    return None


def _list_sizes(module: nn.Module) -> list[int]:
    """Returns, from the largest, the numbers that the width of its input may be."""
    sizes = {size for _, tensor in list_tensors(module) for size in tensor.shape}
    for part in module.modules():
        sizes |= {value for value in vars(part).values() if type(value) is int and value > 0}
    largest = max(size for _, tensor in list_tensors(module) for size in tensor.shape or [1])
    known = {size for size in sizes if 0 < size <= largest}
    # A weight may have one dimension for both inputs and terms, whose count is near a setting.
    counts = {size + more for size in known for more in (0, 1)}
    quotients = {size // count for size in known for count in counts if size % count == 0}
    return sorted(known, reverse=True) + sorted(quotients - known, reverse=True)


def _list_row_shapes(module: nn.Module, sizes: list[int]) -> list[tuple[int, ...]]:
    """Returns the shapes to try for a row. A last 1 is for meeting an (inputs, terms) tensor."""
    widths = [*[size for size in sizes if size > 1][:_MOST_WIDTHS], 1]
    own = [t for path, t in list_tensors(module) if "." not in path and t.dim() == 2]
    columns = sorted({(len(t), 1) for t in own}, reverse=True)
    return [*((width,) for width in widths), *columns]


def _may_have_one_input(module: nn.Module, reason: ValueError) -> bool:
    """Whether a wider input, which failed for this reason, may have passed only by broadcasting.

    The reverse must not be assumed: any `x * gain` looks like an expansion of a single input.
    """
    is_kan = isinstance(reason, LeftLayerError) or is_named_like_kan(module)
    return is_kan and any(t.dim() > 1 and 1 in t.shape for _, t in list_tensors(module))


def _find_recorded(host: nn.Module) -> Found:
    module = _copy_to_cpu(host).eval()
    sizes = _list_sizes(module)
    count, other_count, *_ = (n for n in _ROW_COUNTS if all(size % n for size in sizes))
    reasons: list[ValueError] = []
    for row_shape in _list_row_shapes(module, sizes):
        if reasons and not (row_shape[0] == 1 and _may_have_one_input(module, reasons[0])):
            continue
        y = _try_call(module, torch.randn(count, *row_shape))
        first = y[0] if isinstance(y, tuple | list) and y else y
        if isinstance(first, Tensor) and first.shape[:1] == (count,):
            try:
                return _record_and_check(host, row_shape, count, other_count)
            except ValueError as error:
                reasons.append(error)
    reasons.append(ValueError("kanops does not know this kind of KAN layer, or its input"))
    raise next((error for error in reasons if isinstance(error, LeftLayerError)), reasons[0])


def _check_replay(recording: Recording) -> None:
    if recording.objections:
        raise LeftLayerError(recording.objections[0])


def _record_and_check(
    host: nn.Module, row_shape: tuple[int, ...], count: int, other_count: int
) -> Found:
    module = _copy_to_cpu(host)
    x = torch.randn(count, *row_shape)
    recording = record(module.eval(), x)
    source = rewriting.write_source(recording)
    watched = recording.read_without_autograd
    rewriting.require_expansion(recording)
    _scramble(module, watched)
    rewriting.rewrite(recording)
    _check_replay(recording)
    if rewriting.write_source(record(module, torch.randn(other_count, *row_shape))) != source:
        raise LeftLayerError("its steps change with the number of rows")
    in_training = record(module.train(), x)
    _check_replay(in_training)
    if rewriting.write_source(in_training) != source:
        raise LeftLayerError("its steps in training differ from those in evaluation")

    weight = tuple(next(module.named_parameters())[0].split("."))
    forward = rewriting.compile_graph(recording)
    program = RecordedProgram(forward, row_shape, weight, _names_float32(recording))
    try:
        _compare(_copy_to_cpu(host).eval(), program, x)
        _compare_in_each_mode(module, program, torch.randn(other_count, *row_shape))
    except MismatchError as error:
        if watched:
            raise MismatchError(f"it has a backward pass of its own, and {error}") from error
        raise
    return Found(_with_odd_shapes(module, program), _describe_parts(host, module, x, watched))


def _names_float32(recording: Recording) -> bool:
    return any(
        value is torch.float32
        for node in recording.graph.nodes
        for value in (*node.args, *node.kwargs.values())
    )


def _with_odd_shapes(module: nn.Module, program: RecordedProgram) -> RecordedProgram:
    """Adds the kinds of input that the module treats as so many rows."""
    if len(program.row_shape) > 1:
        return program
    outputs = math.prod(module(torch.randn(2, *program.row_shape)).shape[1:])
    for kind, shape in odd_shapes(program.row_shape[0], outputs).items():
        x = torch.randn(shape)
        if _try_call(module, x) is None:
            continue
        as_folded = replace(program, folded=(*program.folded, kind))
        as_restored = replace(program, restored=(*program.restored, kind))
        for trial in (as_folded,) if kind == "wide" else (as_folded, as_restored):
            try:
                _compare(module, trial, x)
            except MismatchError:
                continue
            program = trial
            break
    return program


def _describe_parts(
    host: nn.Module, module: nn.Module, x: Tensor, watched: set[str]
) -> tuple[Part, ...]:
    """`module` is the host's copy. `watched` are the tensors whose values must stay as they are."""
    reads = probe.record_reads(module.train(), x)
    for path, names in probe.record_reads(module.eval(), x).items():
        reads.setdefault(path, set()).update(names)
    return tuple(
        _describe_part(part, path, reads[path], watched)
        for path, part in list_inlined(host)
        if path in reads
    )


def _describe_part(module: nn.Module, path: str, names: set[str], watched: set[str]) -> Part:
    part = describe_part(module, path, names, set())
    tensors = {name: getattr(module, name) for name in part.weights + part.constants}
    if unknown := next(_list_unknown(module, names - {*tensors, *part.methods}, part), None):
        raise LeftLayerError(f"kanops would not notice a change of its {join_path(path, unknown)}")
    fixed = {name: t for name, t in tensors.items() if join_path(path, name) in watched}
    for name, tensor in fixed.items():
        if tensor.requires_grad or tensor.numel() > _MOST_WATCHED_VALUES:
            raise MismatchError(f"it reads {join_path(path, name)} with autograd off")
    return part._replace(
        constants=tuple(fixed),
        shapes=tuple((name, tuple(tensor.shape)) for name, tensor in tensors.items()),
        values=tuple((name, tensor.tolist()) for name, tensor in fixed.items()),
        children=name_children(module),
    )


def _list_unknown(module: nn.Module, names: set[str], part: Part) -> Iterator[str]:
    """Yields the attributes whose change would go unnoticed."""
    for name in sorted(names - set(dir(nn.Module())) - dict(part.settings).keys()):
        if name in vars(module):
            yield name
