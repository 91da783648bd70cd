"""Fits c f(a x + b) + d to many curves at once.

All curves are sampled at the same points t of [-1, 1]. Searching a grid of (a, b) is then a few
matrix products, c and d follow by least squares, and Gauss-Newton polishes (a, b).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.interpret import tidy
from kanops.interpret.library import Function
from kanops.solving import solve_gram

_PERFECT = 1e-8  # residuals below this share of the variance count as equal

# A fit is refused if c or d exceeds the curve's spread by this much: it is then a sliver of f,
# such as 114 sin(0.02 x - 4.7) - 114 for a parabola.
_LARGEST_CANCELLATION = 40.0
_CHUNK = 2048


class Fits(NamedTuple):
    function: Tensor  # (curves,) indices into the library
    coefficients: Tensor  # (curves, 4): a, b, c, d
    r2: Tensor


def _starts(function: Function) -> Tensor:
    if function.positive:
        offsets = 1 + torch.logspace(-2.5, 1.3, 40, dtype=torch.float64)
        return torch.cartesian_prod(torch.tensor([-1.0, 1.0], dtype=torch.float64), offsets)
    slopes = torch.cat([torch.linspace(0.3, 4, 12), torch.linspace(4.6, 13, 12)]).double()
    return torch.cartesian_prod(
        torch.cat([slopes, -slopes[:16:2]]), torch.linspace(-4, 4, 21).double()
    )


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    return values - (weights * values).sum(-1, keepdim=True)


def _project(
    function: Function, ab: Tensor, t: Tensor, y: Tensor, weights: Tensor
) -> tuple[Tensor, ...]:
    """For standardised y: f, c, d, and the variance left (inf if the fit is refused)."""
    f = function.evaluate(ab[:, :1] * t + ab[:, 1:])
    mean = (weights * f).sum(-1)
    centred = f - mean.unsqueeze(1)
    weighted = weights * centred
    covariance = (weighted * y).sum(-1)
    c = covariance / (weighted * centred).sum(-1)
    allowed = (c * mean).abs() < _LARGEST_CANCELLATION
    if function.positive:
        allowed &= ab[:, 1] > 1.002 * ab[:, 0].abs()
    elif function.name in ("sin", "tanh", "atan", "gaussian"):
        allowed &= c.abs() < _LARGEST_CANCELLATION
    left = torch.where(allowed, (1 - c * covariance).clamp(min=0), math.inf)
    return f, c, -c * mean, left.nan_to_num(math.inf, math.inf)


def _search(function: Function, t: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    starts = _starts(function)
    f = function.evaluate(starts[:, :1] * t + starts[:, 1:])
    spread, mean = torch.std_mean(f, 1, keepdim=True)
    usable = (mean.abs() < _LARGEST_CANCELLATION / 2 * spread).squeeze(1)
    if not usable.any():
        return starts[:1].expand(len(y), 2)
    f, w = ((f - mean) / spread)[usable].T.float(), weights.float()
    variance = (w @ f.square() - (w @ f).square()).clamp(min=1e-3)
    return starts[usable][((w * y.float()) @ f).square_().div_(variance).argmax(1)]


def _fit_one(
    function: Function, t: Tensor, y: Tensor, weights: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    ab = (
        y.new_tensor([1.0, 0.0]).expand(len(y), 2)
        if function.name == "x"
        else _search(function, t, y, weights)
    )
    state = _project(function, ab, t, y, weights)
    damping = torch.full_like(state[1], 1e-4)
    for _ in range(0 if function.name == "x" else rounds):
        f, c, d, left = state
        slope = (function.evaluate(ab[:, :1] * t + ab[:, 1:] + 1e-7) - f) * (1e7 * c.unsqueeze(1))
        columns = _centred(torch.stack([slope * t, slope, f], 1), weights.unsqueeze(1))
        weighted = columns * weights.unsqueeze(1)
        gram = weighted @ columns.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + damping.unsqueeze(1)).add_(1e-14)
        residual = y - c.unsqueeze(1) * f - d.unsqueeze(1)
        trial = ab + solve_gram(gram, weighted @ residual.unsqueeze(-1))[:, :2, 0]
        proposed = _project(function, trial, t, y, weights)
        better = proposed[3] < left
        ab = torch.where(better.unsqueeze(1), trial, ab)
        state = tuple(
            torch.where(better.view(-1, *[1] * (new.dim() - 1)), new, old)
            for new, old in zip(proposed, state, strict=True)
        )
        damping = torch.where(better, damping / 10, damping * 30)
    return torch.cat([ab, torch.stack(state[1:3], 1)], 1), state[3]


def fit_curves(
    curves: Tensor,
    weights: Tensor,
    low: Tensor,
    high: Tensor,
    library: Sequence[Function],
    min_r2: float = 0.0,
    rounds: int = 8,
    noise: Tensor | None = None,
) -> Fits:
    """`curves` and `weights` are (curves, points), at even points from `low` to `high`.

    Of the fits that reach `min_r2`, the best balance of residual and complexity wins. If none
    does, the closest wins. `noise` is how far each curve may be from the truth; no complexity and
    no ugly constant is spent on less than that.
    """
    t = torch.linspace(-1, 1, curves.shape[1], dtype=torch.float64)
    curves, weights, low, high = (v.detach().cpu().double() for v in (curves, weights, low, high))
    weights = weights / weights.sum(1, keepdim=True)
    mean = (weights * curves).sum(1)
    spread = (weights * _centred(curves, weights).square()).sum(1).sqrt().clamp(min=1e-300)
    y = _centred(curves, weights) / spread.unsqueeze(1)

    floor = torch.full_like(mean, _PERFECT)
    if noise is not None:
        floor = floor + (noise.detach().cpu().double() / spread).square().clamp(max=0.5)
    cost, left = torch.full_like(mean, math.inf), torch.ones_like(mean)
    chosen, best = torch.zeros(len(y), dtype=torch.int64), y.new_zeros(len(y), 4)
    for number, function in enumerate(library):
        beatable = (cost > floor.log() + function.complexity).nonzero().squeeze(1)
        for which in beatable.split(_CHUNK) if len(beatable) else ():
            found, residual = _fit_one(function, t, y[which], weights[which], rounds)
            balance = (residual + floor[which]).log() + function.complexity
            price = torch.where(1 - residual + floor[which] < min_r2, 100 + residual, balance)
            won = price < cost[which]
            which = which[won]
            cost[which], left[which], best[which], chosen[which] = (
                price[won],
                residual[won],
                found[won],
                number,
            )

    a = best[:, 0] * 2 / (high - low).clamp(min=1e-300)
    coefficients = [
        a,
        best[:, 1] - a * (low + high) / 2,
        best[:, 2] * spread,
        best[:, 3] * spread + mean,
    ]
    found, x = torch.stack(coefficients, 1), torch.lerp(low[:, None], high[:, None], (t + 1) / 2)
    slack = spread.square() * (0.02 * left + floor / 4)
    for number in chosen[left.isfinite()].unique().tolist():
        own = (chosen == number) & left.isfinite()
        found[own], error = tidy.tidied(
            library[number], found[own], x[own], curves[own], weights[own], slack[own]
        )
        left[own] = error / spread[own].square()
    return Fits(chosen, found, 1 - left.nan_to_num(math.inf, math.inf))
