"""Fits c f(a x + b) + d to many curves at once.

All curves are sampled at the same points t of [-1, 1]. Searching a grid of (a, b) is then a few
matrix products, c and d follow by least squares, and Gauss-Newton polishes (a, b).
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from kanops.linalg import solve_gram
from kanops.symbolic import constants
from kanops.symbolic.library import BOUNDED, Function, normalize
from kanops.symbolic.snapping import snap

PERFECT_RESIDUAL = 1e-8  # Residuals below this share of the variance count as equal.
_MOST_NOISE = 0.5  # However noisy a curve is, a fit must explain the other half of its variance.

# A fit is refused if c or d exceeds the curve's spread by this much: it is then a sliver of f,
# such as 114 sin(0.02 x - 4.7) - 114 for a parabola.
_LARGEST_CANCELLATION = 40.0
_POLE_CLEARANCE = 1.002  # A positive function needs b > this * |a|, which keeps a t + b off zero.
_LEAST_START_VARIANCE = 1e-3  # A start that is flatter where the data lie is not amplified further.

# Levenberg-Marquardt's damping falls after a step that gains, and rises faster after a loss.
_FIRST_DAMPING = 1e-4
_DAMPING_FALL = 10
_DAMPING_RISE = 30
_RIDGE = 1e-14
_DIFFERENCE_STEP = 1e-7  # About the root of float64's precision. Users' functions give no slope.

_MISSED_R2_PRICE = 100  # It puts a fit that misses `min_r2` behind every fit that reaches it.
_CHUNK = 2048  # So many curves are fitted at a time, which keeps the search's products in cache.

# Plain constants may add this share of a fit's own residual, and this share of the noise.
_SNAP_SHARE_OF_RESIDUAL = 0.02
_SNAP_SHARE_OF_NOISE = 0.25


class Fits(NamedTuple):
    function: Tensor  # (curves,) indices into the library
    coefficients: Tensor  # (curves, 4): a, b, c, d
    r2: Tensor


class _Projection(NamedTuple):
    """The best c and d for given a and b, on standardised curves."""

    ab: Tensor  # (curves, 2)
    f: Tensor  # (curves, points): f(a t + b)
    c: Tensor
    d: Tensor
    residual: Tensor  # the share of the variance left; inf if the fit is refused

    def where(self, condition: Tensor, other: "_Projection") -> "_Projection":
        return _Projection._make(
            torch.where(condition.view(-1, *[1] * (own.dim() - 1)), own, theirs)
            for own, theirs in zip(self, other, strict=True)
        )


def _centre(values: Tensor, weights: Tensor) -> Tensor:
    return values - (weights * values).sum(-1, keepdim=True)


def _project(function: Function, ab: Tensor, t: Tensor, y: Tensor, weights: Tensor) -> _Projection:
    f = function.evaluate(ab[:, :1] * t + ab[:, 1:])
    mean = (weights * f).sum(-1)
    centred = f - mean.unsqueeze(1)
    weighted = weights * centred
    covariance = (weighted * y).sum(-1)
    c = covariance / (weighted * centred).sum(-1)
    allowed = (c * mean).abs() < _LARGEST_CANCELLATION
    if function.positive:
        allowed &= ab[:, 1] > _POLE_CLEARANCE * ab[:, 0].abs()
    elif function.name in BOUNDED:
        allowed &= c.abs() < _LARGEST_CANCELLATION
    residual = torch.where(allowed, (1 - c * covariance).clamp(min=0), math.inf)
    return _Projection(ab, f, c, -c * mean, residual.nan_to_num(math.inf, math.inf))


def _start_grid(function: Function) -> Tensor:
    """Returns (starts, 2) values of a and b."""
    if function.positive:
        # Only the distance to the pole matters: from almost touching it to almost a straight line.
        offsets = 1 + torch.logspace(-2.5, 1.3, 40, dtype=torch.float64)
        return torch.cartesian_prod(torch.tensor([-1.0, 1.0], dtype=torch.float64), offsets)
    # Slopes go up to four periods of a sine. Most functions are symmetric, so few are negative.
    slopes = torch.cat([torch.linspace(0.3, 4, 12), torch.linspace(4.6, 13, 12)]).double()
    offsets = torch.linspace(-4, 4, 21).double()
    return torch.cartesian_prod(torch.cat([slopes, -slopes[:16:2]]), offsets)


def _best_starts(function: Function, t: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    starts = _start_grid(function)
    f = function.evaluate(starts[:, :1] * t + starts[:, 1:])
    spread, mean = torch.std_mean(f, 1, keepdim=True)
    usable = (mean.abs() < _LARGEST_CANCELLATION / 2 * spread).squeeze(1)
    if not usable.any():
        return starts[:1].expand(len(y), 2)
    f = ((f - mean) / spread)[usable].T.float()
    weights = weights.float()
    variance = (weights @ f.square() - (weights @ f).square()).clamp(min=_LEAST_START_VARIANCE)
    explained = ((weights * y.float()) @ f).square_().div_(variance)
    return starts[usable][explained.argmax(1)]


def _fit_function(
    function: Function, t: Tensor, y: Tensor, weights: Tensor, rounds: int
) -> _Projection:
    if function.name == "x":
        return _project(function, y.new_tensor([1.0, 0.0]).expand(len(y), 2), t, y, weights)
    best = _project(function, _best_starts(function, t, y, weights), t, y, weights)
    damping = torch.full_like(best.c, _FIRST_DAMPING)
    for _ in range(rounds):
        ab, f, c, d, _ = best
        moved = function.evaluate(ab[:, :1] * t + ab[:, 1:] + _DIFFERENCE_STEP)
        slope = (moved - f) * (1 / _DIFFERENCE_STEP * c.unsqueeze(1))
        jacobian = _centre(torch.stack([slope * t, slope, f], 1), weights.unsqueeze(1))
        weighted = jacobian * weights.unsqueeze(1)
        gram = weighted @ jacobian.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + damping.unsqueeze(1)).add_(_RIDGE)
        errors = y - c.unsqueeze(1) * f - d.unsqueeze(1)
        step = solve_gram(gram, weighted @ errors.unsqueeze(-1))[:, :2, 0]
        trial = _project(function, ab + step, t, y, weights)
        gains = trial.residual < best.residual
        best = trial.where(gains, best)
        damping = torch.where(gains, damping / _DAMPING_FALL, damping * _DAMPING_RISE)
    return best


def _choose_functions(
    library: Sequence[Function],
    t: Tensor,
    y: Tensor,
    weights: Tensor,
    floor: Tensor,
    min_r2: float,
    rounds: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns each standardised curve's function, its coefficients on t, and its residual."""
    chosen = torch.zeros(len(y), dtype=torch.int64)
    coefficients = y.new_zeros(len(y), 4)
    residual = torch.ones_like(floor)
    best_price = torch.full_like(floor, math.inf)
    for number, function in enumerate(library):
        could_win = (best_price > floor.log() + function.complexity).nonzero().squeeze(1)
        if not len(could_win):
            continue
        for curves in could_win.split(_CHUNK):
            fit = _fit_function(function, t, y[curves], weights[curves], rounds)
            price = (fit.residual + floor[curves]).log() + function.complexity
            misses = 1 - fit.residual + floor[curves] < min_r2
            price = torch.where(misses, _MISSED_R2_PRICE + fit.residual, price)
            wins = price < best_price[curves]
            winners = curves[wins]
            best_price[winners] = price[wins]
            chosen[winners] = number
            coefficients[winners] = torch.column_stack([fit.ab, fit.c, fit.d])[wins]
            residual[winners] = fit.residual[wins]
    return chosen, coefficients, residual


def _snap_coefficients(
    function: Function, coefficients: Tensor, x: Tensor, y: Tensor, weights: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns plain coefficients whose mean squared error is at most `slack` greater, and that."""

    def mean(t: Tensor) -> Tensor:
        return (weights * t).sum(1, keepdim=True)

    def refit(a: Tensor, b: Tensor, c: Tensor | None = None) -> tuple[Tensor, Tensor]:
        f = function.evaluate(a * x + b)
        if c is None:
            c = mean((f - mean(f)) * y) / mean((f - mean(f)).square())
        d = mean(y - c * f)
        return torch.cat([a, b, c, d], 1), mean((c * f + d - y).square())

    a, b, c, _ = normalize(function.name, coefficients).split(1, dim=1)
    best, error = refit(a, b, c)
    most_error = error + slack.unsqueeze(1)

    def is_allowed(name: str, given: dict[str, Tensor], value: Tensor) -> Tensor:
        return refit(**given | {name: value})[1] <= most_error

    # While a or b is snapped, c is refitted. Only b may become zero.
    nonzero = constants.CLASSES[1:]
    for name, classes in (("b", constants.CLASSES), ("a", nonzero), ("c", nonzero)):
        a, b, c, _ = best.split(1, dim=1)
        given = {"a": a, "b": b, "c": c} if name == "c" else {"a": a, "b": b}
        given[name], snapped = snap(given[name], partial(is_allowed, name, given), classes)
        plain, plain_error = refit(**given)
        best = torch.where(snapped, plain, best)
        error = torch.where(snapped, plain_error, error)
    return best, error[:, 0]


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
    curves, weights, low, high = (v.detach().cpu().double() for v in (curves, weights, low, high))
    weights = weights / weights.sum(1, keepdim=True)
    mean = (weights * curves).sum(1)
    centred = _centre(curves, weights)
    spread = (weights * centred.square()).sum(1).sqrt().clamp(min=1e-300)
    floor = torch.full_like(mean, PERFECT_RESIDUAL)
    if noise is not None:
        floor += (noise.detach().cpu().double() / spread).square().clamp(max=_MOST_NOISE)

    t = torch.linspace(-1, 1, curves.shape[1], dtype=torch.float64)
    y = centred / spread.unsqueeze(1)
    chosen, on_t, residual = _choose_functions(library, t, y, weights, floor, min_r2, rounds)

    # This goes back from t and standardised curves to the curves' own units.
    a, b, c, d = on_t.unbind(1)
    a = a * 2 / (high - low).clamp(min=1e-300)
    coefficients = torch.stack([a, b - a * (low + high) / 2, c * spread, d * spread + mean], 1)

    x = torch.lerp(low[:, None], high[:, None], (t + 1) / 2)
    slack = spread.square() * (_SNAP_SHARE_OF_RESIDUAL * residual + _SNAP_SHARE_OF_NOISE * floor)
    for number in chosen[residual.isfinite()].unique().tolist():
        own = (chosen == number) & residual.isfinite()
        coefficients[own], error = _snap_coefficients(
            library[number], coefficients[own], x[own], curves[own], weights[own], slack[own]
        )
        residual[own] = error / spread[own].square()
    return Fits(chosen, coefficients, 1 - residual.nan_to_num(math.inf, math.inf))
