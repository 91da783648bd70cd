"""Concept drift, after T-KAN: a change is where the learned function of the recent past changes.

A small KAN is trained on each sliding window. Two fits are compared by how far each lies from their
joint fit on its own data, in units of the noise. If both follow one function, that distance is
chi-squared: it is the noise of refitting. Several series are tested together.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from kanops.forecast.reading.reader import read_series
from kanops.forecast.reading.series import Series
from kanops.interpret import formula, prune, symbolize
from kanops.nn.base import whole_number
from kanops.nn.spline import KANLinear
from kanops.reference.layer import basis
from kanops.solving import solve_gram

_HOPS = 4  # windows start every quarter of their length
_RIDGE = 1e-3
_MOST_SERIES = 64


@dataclass(frozen=True)
class Drift:
    changes: list[int]  # the first row of each new segment, from 0
    concepts: list[int]  # one label for each segment; a label recurs when its concept does
    formulas: list[dict[str, str]]  # for each concept and series; x1 is the value one step back
    window: int


@dataclass(frozen=True)
class _Fit:
    """Leading dimensions, then (series, ...)."""

    weights: Tensor
    gram: Tensor
    squared_error: Tensor
    rows: Tensor

    def __getitem__(self, which: Any) -> "_Fit":
        return _Fit(*(t[which] for t in vars(self).values()))


class _Regression:
    """Each value against the `lags` before it, on standardised series."""

    def __init__(self, values: np.ndarray, lags: int) -> None:
        spread = np.nanstd(values, 0)
        scaled = torch.from_numpy(
            (values - np.nanmean(values, 0)) / np.where(spread > 0, spread, 1)
        )
        rows = torch.cat([torch.full_like(scaled[:lags], torch.nan), scaled]).unfold(0, lags + 1, 1)
        self.known = rows.isfinite().all(-1).double()
        self.x, self.y = rows[..., :-1].flip(-1).nan_to_num(), rows[..., -1].nan_to_num()
        template = self._kan(values.shape[1])
        template.update_grid(self.x)
        self.grid = template.grid
        self.freedom = values.shape[1] * (lags * (template.spline_weight.shape[-1] - 1) + 1)

    def _kan(self, groups: int) -> KANLinear:
        options: dict[str, Any] = {
            "scale_noise": 0,
            "scale_base": 0,
            "enable_standalone_scale_spline": False,
        }
        return KANLinear(
            self.x.shape[-1], 1, 3, 2, grid_eps=0.5, groups=groups, dtype=torch.float64, **options
        )

    def train(self, rows: Tensor) -> _Fit:
        """One KAN for each series and each window of (length, windows) row numbers.

        They are the groups of one layer. The loss is quadratic, so one Newton step trains them all.
        """
        x, y, known = (t[rows].flatten(1, 2) for t in (self.x, self.y, self.known))
        kan = self._kan(x.shape[1])
        kan.grid.copy_(self.grid.repeat(rows.shape[1], 1, 1))
        with torch.enable_grad():
            loss = (known * (kan(x).squeeze(-1) - y).square()).sum() / 2
            (gradient,) = torch.autograd.grad(loss, kan.spline_weight)
        gram = torch.zeros((), dtype=torch.float64)
        for block, weight in zip(
            *(t.split(max(1, 50_000 // x.shape[1])) for t in (x, known)), strict=True
        ):
            features = basis(block, kan._edges()).flatten(-2) * weight.unsqueeze(-1)
            gram = gram + torch.einsum("rgp,rgq->gpq", features, features)
        gram = gram + _RIDGE * torch.eye(gram.shape[-1])
        weights = solve_gram(gram, -gradient.flatten(1).unsqueeze(-1)).squeeze(-1)
        kan.spline_weight.copy_(weights.view_as(gradient))
        squared_error = (known * (kan(x).squeeze(-1) - y).square()).sum(0)
        return _Fit(
            *(
                t.unflatten(0, (rows.shape[1], -1))
                for t in (weights, gram, squared_error, known.sum(0))
            )
        )

    def train_on(self, rows: Tensor) -> _Fit:
        return self.train(rows.unsqueeze(1))[0]

    def _noise(self, a: _Fit, b: _Fit) -> Tensor:
        spare = (a.rows + b.rows - 2 * self.freedom / self.y.shape[1]).clamp(min=1)
        return (a.squared_error + b.squared_error) / spare + 1e-4

    def distance(self, a: _Fit, b: _Fit) -> Tensor:
        difference = (a.weights - b.weights).unsqueeze(-1)
        shared = a.gram @ solve_gram(a.gram + b.gram, b.gram @ difference)
        return ((difference * shared).sum((-2, -1)) / self._noise(a, b)).sum(-1)

    def best_cut(self, before: _Fit, after: _Fit, first: int, end: int) -> int:
        """The row of [first, end) from which `after` should take over from `before`."""
        kan = self._kan(self.y.shape[1])
        kan.grid.copy_(self.grid)
        errors = []
        for fit in (before, after):
            kan.spline_weight.copy_(fit.weights.view_as(kan.spline_weight))
            error = (kan(self.x[first:end]).squeeze(-1) - self.y[first:end]).square()
            errors.append(
                (self.known[first:end] * error / self._noise(before, after)).clamp(max=16).sum(1)
            )
        return first + int((errors[0] - errors[1]).cumsum(0).argmin()) + 1


def _find_changes(data: _Regression, window: int, false_alarms: float) -> tuple[list[int], float]:
    """Also returns the distance above which two fits differ."""
    hop = window // _HOPS
    starts = torch.arange(0, len(data.y) - window + 1, hop)
    fits = data.train(torch.arange(window).unsqueeze(1) + starts)
    distance = data.distance(fits[:-_HOPS], fits[_HOPS:])
    # Real series are no clean autoregressions, and then even their calm stretches refit noisily.
    excess = (
        max(1.0, float(distance.quantile(0.3)) / chi2.ppf(0.3, data.freedom))
        if len(distance) > 12
        else 1.0
    )
    threshold = excess * chi2.isf(false_alarms / len(distance), data.freedom)
    changes = []
    while distance.max() > threshold:
        peak = int(distance.argmax())
        distance[max(0, peak - _HOPS) : peak + _HOPS + 1] = 0
        middle = int(starts[peak]) + window
        changes.append(
            data.best_cut(fits[peak], fits[peak + _HOPS], middle - 2 * hop, middle + 2 * hop)
        )
    return sorted(set(changes)), threshold


def _label(
    data: _Regression, edges: list[int], window: int, threshold: float
) -> tuple[list[int], list[Tensor]]:
    """Joins each segment to the nearest concept like it. Also gives each concept's rows."""
    labels: list[int] = []
    members: list[Tensor] = []
    for first, end in pairwise(edges):
        margin = min(window // _HOPS, (end - first) // 4)  # the cuts are not exact
        rows = torch.arange(first + margin, end - margin)
        own = data.train_on(rows)
        distances = [float(data.distance(own, data.train_on(concept))) for concept in members]
        if distances and min(distances) <= threshold:
            labels.append(int(np.argmin(distances)))
            members[labels[-1]] = torch.cat([members[labels[-1]], rows])
        else:
            labels.append(len(members))
            members.append(rows)
    return labels, members


def _formula(values: np.ndarray, rows: Tensor, lags: int) -> str:
    """One series' rule on some rows, in its own units."""
    series = torch.from_numpy(values.copy())
    rows = rows[rows >= lags]
    table = series[rows.unsqueeze(1) - torch.arange(lags + 1)]
    table = table[table.isfinite().all(1)]
    if len(table) < 8 * lags or table[:, 0].std() == 0:
        return f"{table[0, 0]:.4g}" if len(table) and table[:, 0].std() == 0 else "too few values"
    x, y = table[:, 1:], table[:, :1]
    kan = KANLinear(
        lags,
        1,
        3,
        scale_base=0,
        enable_standalone_scale_spline=False,
        grid_eps=0.5,
        bias=True,
        dtype=torch.float64,
    )
    kan.update_grid(x, margin=0.01 * float(y.std()))
    features = basis(x, kan._edges()).flatten(1)
    gram = features.T @ features + 0.05 * torch.eye(features.shape[1])
    kan.spline_weight.copy_(torch.linalg.solve(gram, features.T @ (y - y.mean())).view(1, lags, -1))
    kan.get_parameter("bias").fill_(y.mean())
    # What a lag that does nothing would show by chance.
    prune(kan, x, threshold=float((kan(x) - y).std()) * (chi2.isf(1e-3, 5) / len(x)) ** 0.5)
    names = [f"x{lag}" for lag in range(1, lags + 1)]
    return str(formula(symbolize(kan, x, y, min_r2=0), names, x=x, y=y)[0])


def detect_drift(
    data: Any,
    window: int | None = None,
    lags: int = 2,
    *,
    columns: list[str] | None = None,
    false_alarms: float = 0.01,
) -> Drift:
    """Finds where the rule from the last `lags` values to the next one changes.

    `data` is whatever `read_series` takes, or its result. Changes closer together than `window`
    rows (by default a twentieth of the data, from 60 to 500) are not told apart. `false_alarms` is
    the chance of reporting any change in a series that has none.

    Args:
        data: See above.
        window: The rows that each KAN is trained on.
        lags: The past values that it reads.
        columns: The series to test together. By default all are.
        false_alarms: See above.
    """
    series = data if isinstance(data, Series) else read_series(data)
    names = columns or list(series.values)
    if unknown := [name for name in names if name not in series.values]:
        raise ValueError(
            f"there is no column of numbers {unknown[0]!r}; there are {list(series.values)}"
        )
    if (
        len(names) > _MOST_SERIES
        or len({(series.first_steps[n], series.last_step(n)) for n in names}) > 1
    ):
        raise ValueError(
            f"choose up to {_MOST_SERIES} series that span the same times, with --column"
        )
    if not 0 < false_alarms < 1:
        raise ValueError(f"false_alarms must be between 0 and 1, got {false_alarms}")
    values, lags = np.stack([series.values[name] for name in names], 1), whole_number("lags", lags)
    least = 16 * lags
    window = (
        max(min(len(values) // 20, 500), 60, least)
        if window is None
        else whole_number("window", window, least)
    )
    window -= window % _HOPS
    if len(values) < 2 * window:
        raise ValueError(
            f"the series is too short: it has {len(values)} rows, and a window of {window} needs "
            f"{2 * window}"
        )

    with torch.no_grad(), torch.random.fork_rng([]):
        regression = _Regression(values, lags)
        changes, threshold = _find_changes(regression, window, false_alarms)
        labels, members = _label(regression, [0, *changes, len(values)], window, threshold)
        formulas = [
            {name: _formula(values[:, n], rows, lags) for n, name in enumerate(names)}
            for rows in members
        ]
    real = [n for n, (before, after) in enumerate(pairwise(labels)) if before != after]
    return Drift(
        [changes[n] for n in real], [labels[0], *(labels[n + 1] for n in real)], formulas, window
    )
