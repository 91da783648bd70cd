"""A part of a forecast as a short formula of the step ahead, t = 1, 2, ..."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_GAIN = 0.02  # A term must explain this share of the variance.


class TimeFormula(NamedTuple):
    terms: dict[str, float]  # each term's coefficient; "" is the constant
    r2: float

    def __str__(self) -> str:
        text = " + ".join(f"{c:.3g} {term}".strip() for term, c in self.terms.items())
        return f"{text.replace('+ -', '- ')}   (R² {self.r2:.2f})"


def _fit(values: Tensor, candidates: list[dict[str, Tensor]]) -> TimeFormula:
    """Takes the best group of terms, again and again, while that pays."""
    values = values.double().unsqueeze(1)
    total = max(float(values.var(correction=0)), 1e-30)

    def solve(terms: dict[str, Tensor]) -> TimeFormula:
        columns = torch.stack(list(terms.values()), 1)
        found = torch.linalg.pinv(columns) @ values
        r2 = 1 - float((columns @ found - values).square().mean()) / total
        return TimeFormula(dict(zip(terms, found[:, 0].tolist(), strict=True)), r2)

    kept = {"": torch.ones_like(values[:, 0])}
    while candidates:
        best = max(candidates, key=lambda group: solve(kept | group).r2)
        if solve(kept | best).r2 < solve(kept).r2 + _LEAST_GAIN:
            break
        kept, candidates = kept | best, [group for group in candidates if group is not best]
    return solve(kept)


def _steps(values: Tensor) -> Tensor:
    return torch.arange(1, len(values) + 1, dtype=torch.float64)


def trend_formula(values: Tensor, degree: int) -> TimeFormula:
    """Returns the polynomial of the least degree that is about as good as the greatest."""
    powers = {f"t^{n}".removesuffix("^1"): _steps(values) ** n for n in range(1, degree + 1)}
    fits = [_fit(values, [dict(list(powers.items())[:n])]) for n in range(1, degree + 1)]
    return next(fit for fit in fits if fit.r2 >= fits[-1].r2 - _LEAST_GAIN)


def seasonal_formula(values: Tensor, periods: Sequence[float]) -> TimeFormula:
    turns = 2 * math.pi * _steps(values)
    waves = [
        {f"{f.__name__}(2πt/{period:.4g})": f(turns / period) for f in (torch.sin, torch.cos)}
        for period in periods
    ]
    return _fit(values, waves)


def fit_line_beside_waves(values: Tensor, periods: Sequence[float]) -> Tensor:
    """Returns the straight line of the fit that also has waves of these periods."""
    steps = _steps(values)
    seen_twice = steps.new_tensor([period for period in periods if 2 * period <= len(steps)])
    turns = 2 * math.pi * steps.unsqueeze(1) / seen_twice
    columns = torch.cat([torch.stack([steps**0, steps], 1), turns.sin(), turns.cos()], 1)
    return columns[:, :2] @ (torch.linalg.pinv(columns) @ values.double())[:2]
