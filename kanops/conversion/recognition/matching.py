"""Finds out, by running them in float64, which of our bases an expansion's terms are."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from kanops.bases import MAX_SPLINE_ORDER, PROFILES
from kanops.conversion.recognition import kernel_calls
from kanops.conversion.recognition.expansions import Expansion
from kanops.conversion.recognition.graphs import (
    evaluate,
    find_dependents,
    list_steps,
    name_of,
    skip_reshapes,
)
from kanops.ops.recurrences import build_recurrence
from kanops.reference.polynomial import chebyshev_recurrence, polynomial_basis
from kanops.reference.ridge import PROFILE_FUNCTIONS
from kanops.reference.spline import spline_basis

_ROWS = 48
_LEAST_POINTS = 4096  # A narrow layer gets more rows, so that every part of a curve is seen.
_TOLERANCE = 1e-6  # Hosts add small constants to divisors, and round others to float32.
_DIGITS = 12  # A fitted constant is rounded to these, so that 0 and 1 come out exactly.

# How far the points reach. Powers of larger ones would drown their lower terms in rounding.
_POLYNOMIAL_REACH = 30
_LINE_REACH = 1e4
_PROFILE_REACH = 100


class Resampled(NamedTuple):
    """Stands for a node's (points, inputs, terms) values, with these points in place of x."""

    node: fx.Node
    points: tuple[float, ...]


class Match(NamedTuple):
    """`function(x, weight, *arguments)` gives the product, where x is the node's value."""

    x: fx.Node
    function: Callable[..., Tensor]
    arguments: tuple[Any, ...]


def match_basis(expansion: Expansion) -> Match | None:
    if any(node.op == "call_module" for node in expansion.list_steps()):
        return None
    for match in (_match_spline, _match_ridge, _match_polynomials):
        if (found := match(expansion)) is not None:
            return found
    return None


def _draw_points(expansion: Expansion, reach: float, *more: int) -> Tensor:
    """Returns (rows, inputs, *more) points of every magnitude up to the reach."""
    rows = max(_ROWS, _LEAST_POINTS // expansion.inputs)
    uniform = 2 * torch.rand(rows, expansion.inputs, *more, dtype=torch.float64) - 1
    return torch.sinh(math.asinh(reach) * uniform)


def _repeat_points(expansion: Expansion, points: tuple[float, ...]) -> Tensor:
    return torch.tensor(points, dtype=torch.float64).unsqueeze(1).repeat(1, expansion.inputs)


def _are_close(theirs: Tensor, ours: Tensor, least_size: float = 1.0) -> bool:
    """Each term is held to the largest at its point."""
    size = ours.abs().amax(-1, keepdim=True).clamp(min=least_size)
    return bool(((theirs - ours).abs() <= _TOLERANCE * size).all())


def _match_spline(expansion: Expansion) -> Match | None:
    recording = expansion.recording
    of_x = find_dependents(recording.x, recording.rows)
    for node in expansion.list_steps():
        shape = node.meta.get("shape")
        if node in of_x or not shape or shape[:-1].numel() not in (1, expansion.inputs):
            continue
        order = shape[-1] - expansion.terms - 1
        if not 1 <= order <= MAX_SPLINE_ORDER or order >= expansion.terms:
            continue
        knots = evaluate(recording, node, {}, rows=1).reshape(-1, shape[-1]).double()
        middle, half_range = (knots[:, -1] + knots[:, 0]) / 2, (knots[:, -1] - knots[:, 0]) / 2
        points = middle + half_range * _draw_points(expansion, reach=3)
        if _are_close(expansion.evaluate(points), spline_basis(points, knots, order)):
            return Match(expansion.source, kernel_calls.run_spline, (node,))
    return None


def _match_polynomials(expansion: Expansion) -> Match | None:
    for squash in (False, True):
        # One more node than terms allows for a first term that is not constant.
        nodes = kernel_calls.list_chebyshev_nodes(expansion.terms + 1)
        points = tuple(map(math.atanh, nodes)) if squash else nodes
        at_nodes = expansion.evaluate(_repeat_points(expansion, points))[:, 0]
        if not at_nodes.isfinite().all():
            continue
        trial = _draw_points(expansion, _POLYNOMIAL_REACH)
        theirs = expansion.evaluate(trial)
        x, is_squashed = expansion.source, squash
        if not squash and name_of(before := skip_reshapes(x)) == "tanh":
            x, is_squashed = before.all_input_nodes[0], True

        is_constant = not any(node.op == "get_attr" for node in expansion.list_steps())
        table = _fit_recurrence(torch.tensor(nodes, dtype=torch.float64), at_nodes)
        if is_constant and _are_close(theirs, polynomial_basis(trial, table, squash)):
            recurrence = build_recurrence(table.tolist(), is_squashed)
            return Match(x, kernel_calls.run_recurrence, tuple(recurrence))

        # A needless degree would have coefficients of rounding errors, which large inputs magnify.
        for count in range(1, len(nodes) + 1):
            inverse = kernel_calls.invert_chebyshev(len(nodes))[:count]
            coefficients = torch.tensor(inverse, dtype=torch.float64) @ at_nodes
            chebyshev = torch.tensor(chebyshev_recurrence(count)[:count], dtype=torch.float64)
            if _are_close(theirs, polynomial_basis(trial, chebyshev, squash) @ coefficients):
                arguments = (Resampled(expansion.features, points), inverse, is_squashed)
                return Match(x, kernel_calls.run_polynomials, arguments)
    return None


def _fit_recurrence(z: Tensor, values: Tensor) -> Tensor:
    """Returns the (terms, 3) table that comes nearest to the (points, terms) values."""
    earlier, last = torch.zeros_like(z), torch.ones_like(z)
    rows = []
    for term in values.T:
        design = torch.stack([z * last, last, -earlier], 1)
        rows.append(torch.linalg.pinv(design, rtol=_TOLERANCE**2) @ term)
        earlier, last = last, term
    return torch.stack(rows).round(decimals=_DIGITS)


def _find_lines(expansion: Expansion) -> list[fx.Node]:
    """Returns the last nodes that have a straight line in x for each input and term."""
    recording = expansion.recording
    steps = expansion.list_steps()
    of_x = find_dependents(expansion.source)
    points = _draw_points(expansion, _LINE_REACH)
    lines = []
    curves: set[fx.Node] = set()
    for node in steps:
        if not curves.isdisjoint(node.all_input_nodes):
            curves.add(node)
        elif node in of_x and recording.count_per_row(node) == expansion.inputs * expansion.terms:
            offsets, slopes = _read_line(expansion, node)
            if _are_close(expansion.evaluate(points, node), slopes * points[..., None] + offsets):
                lines.append(node)
            else:
                curves.add(node)
    return [node for node in lines if not curves.isdisjoint(node.users)]


def _read_line(expansion: Expansion, node: fx.Node) -> tuple[Tensor, Tensor]:
    """Returns the offsets and the slopes."""
    points = _repeat_points(expansion, kernel_calls.LINE_POINTS)
    offsets, at_one = expansion.evaluate(points, node).double()
    return offsets, at_one - offsets


def _match_ridge(expansion: Expansion) -> Match | None:
    lines = _find_lines(expansion)
    # What follows the lines must be a fixed function of them alone.
    rest = list_steps(expansion.features, lines)
    if expansion.source in rest or any(node.op == "get_attr" for node in rest):
        return None

    def profile(*arguments: Tensor) -> Tensor:
        given = dict(zip(lines, arguments, strict=True))
        values = evaluate(expansion.recording, expansion.features, given, len(arguments[0]))
        return values.reshape(arguments[0].shape).double()

    if len(lines) == 1:
        return _match_profile(expansion, lines[0], profile)
    if len(lines) == 2:
        return _match_quartic(expansion, lines, profile)
    return None


def _match_profile(
    expansion: Expansion, line: fx.Node, profile: Callable[[Tensor], Tensor]
) -> Match | None:
    trial = _draw_points(expansion, _PROFILE_REACH, expansion.terms)
    theirs = profile(trial)
    top = float(profile(torch.zeros_like(trial[:1])).flatten()[0])
    quarter_turn = float(profile(torch.full_like(trial[:1], math.pi / 2)).flatten()[0])
    guesses = {"sine": (math.hypot(top, quarter_turn), 1.0, math.atan2(top, quarter_turn))}

    # A bump's rate follows from any point on its side, and best from one halfway down.
    shares = (theirs / top).flatten()
    halfway = (shares - 0.5).abs().argmin()
    share, distance = float(shares[halfway]), abs(float(trial.flatten()[halfway]))
    if 0 < share < 1:
        guesses["gaussian"] = (top, math.sqrt(-math.log(share)) / distance, 0.0)
        guesses["sech2"] = (top, math.acosh(share**-0.5) / distance, 0.0)
        guesses["quartic"] = (top, math.sqrt(1 - math.sqrt(share)) / distance, 0.0)

    for name, guess in guesses.items():
        gain, rate, phase = (round(value, _DIGITS) for value in guess)
        ours = gain * PROFILE_FUNCTIONS[PROFILES.index(name)](rate * trial + phase)
        if gain and _are_close(theirs, ours, least_size=abs(gain)):
            resampled = Resampled(line, kernel_calls.LINE_POINTS)
            arguments = (resampled, PROFILES.index(name), gain, rate, phase)
            return Match(expansion.source, kernel_calls.run_ridges, arguments)
    return None


def _match_quartic(
    expansion: Expansion, lines: list[fx.Node], profile: Callable[[Tensor, Tensor], Tensor]
) -> Match | None:
    first, second = (_draw_points(expansion, _PROFILE_REACH, expansion.terms) for _ in lines)
    ones = torch.ones_like(first[:1])
    gain = float(profile(ones, ones).flatten()[0])
    ours = gain * (first.relu() * second.relu()).square()
    if not _are_close(profile(first, second), ours, least_size=abs(gain)):
        return None
    for rising, falling in (lines, reversed(lines)):
        # A slope that a tensor of the host's decides could change its sign, and end the bump.
        slopes = [_read_line(expansion, node)[1] for node in (rising, falling)]
        if _are_close(slopes[0], ones[0]) and _are_close(slopes[1], -ones[0]):
            resampled = [Resampled(node, points=(0.0,)) for node in (rising, falling)]
            return Match(expansion.source, kernel_calls.run_quartics, (*resampled, gain))
    return None
