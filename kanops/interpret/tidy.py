"""Writes fits of c f(a x + b) + d as a person would: with no needless or ugly constant."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kanops.interpret import constants
from kanops.interpret.library import Function

_POWERS = {"x": 1, "x^2": 2, "x^3": 3, "x^4": 4, "1/x": -1, "1/x^2": -2}


def merged(name: str, coefficients: Tensor) -> Tensor:
    """The same curves, with a = 1, a > 0 or b = 0 wherever the function allows."""
    a, b, c, d = coefficients.unbind(-1)
    one, sign = torch.ones_like(a), a.sign()
    if name == "x":
        found = (one, 0 * b, c * a, d + c * b)
    elif name in _POWERS:
        found = (one, b / a, c * a ** _POWERS[name], d)
    elif name in ("abs", "sqrt"):
        found = (one, b / a, c * a.abs() ** (1 if name == "abs" else 0.5), d)
    elif name == "log":
        found = (one, b / a, c, d + c * a.abs().log())
    elif name == "exp":  # unless c would leave the range of float32
        found = (a, b * (b.abs() > 30), c * (b * (b.abs() <= 30)).exp(), d)
    elif name == "sin":
        turns = (sign * b / math.pi).round()
        found = (a.abs(), sign * b - math.pi * turns, c * sign * (1 - 2 * (turns % 2)), d)
    elif name in ("tanh", "atan", "gaussian"):
        found = (a.abs(), sign * b, c if name == "gaussian" else c * sign, d)
    else:
        return coefficients
    stacked = torch.stack(found, -1)
    return torch.where(stacked.isfinite().all(-1, keepdim=True), stacked, coefficients)


def nearest(values: Tensor, among: list[constants.Nice]) -> Tensor:
    table = values.new_tensor([nice.value for nice in among])
    return table[(values.unsqueeze(-1) - table).abs().argmin(-1)]


def snapped(values: Tensor, slack: Tensor) -> Tensor:
    """The plainest number within `slack` of each value."""
    result = values
    for among in reversed(constants.CLASSES):
        nice = nearest(values, among)
        result = torch.where((nice - values).abs() <= slack, nice, result)
    return result


def tidied(
    function: Function, coefficients: Tensor, x: Tensor, y: Tensor, weights: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """The coefficients, with a mean squared error at most `slack` greater, and that error."""

    def mean(t: Tensor) -> Tensor:
        return (weights * t).sum(1, keepdim=True)

    def refitted(a: Tensor, b: Tensor, c: Tensor | None = None) -> tuple[Tensor, Tensor]:
        f = function.evaluate(a * x + b)
        c = mean((f - mean(f)) * y) / mean((f - mean(f)).square()) if c is None else c
        d = mean(y - c * f)
        return torch.cat([a, b, c, d], 1), mean((c * f + d - y).square())

    best, error = refitted(*merged(function.name, coefficients).split(1, 1)[:3])
    allowed = error + slack.unsqueeze(1)
    for which in (1, 0, 2):
        start = best
        for among in reversed(constants.CLASSES[which != 1 :]):
            given = list(start.split(1, 1)[: max(2, which + 1)])
            given[which] = nearest(given[which], among)
            trial, cost = refitted(*given)
            best, error = (
                torch.where(cost <= allowed, trial, best),
                torch.where(cost <= allowed, cost, error),
            )
    return best, error[:, 0]


def _text(value: float) -> str:
    nice = constants.recognised(abs(value), 1e-12)
    return f"{abs(value):.3g}" if nice is None else str(nice)


def _affine(gain: float, body: str, offset: float) -> str:
    factor = "" if abs(gain) == 1 else f"{_text(gain)}·"
    tail = f" {'−' if offset < 0 else '+'} {_text(offset)}" if offset else ""
    return f"{'−' * (gain < 0)}{factor}{body}{tail}".replace("·1/", "/")


def describe(function: Function, coefficients: Sequence[float], variable: str = "x") -> str:
    """One fit as short plain text."""
    a, b, c, d = coefficients
    inner = _affine(a, variable, b)
    if function.name in _POWERS:
        return _affine(
            c, function.name.replace("x", inner if inner == variable else f"({inner})"), d
        )
    return _affine(c, f"{function.name}({inner})", d)
