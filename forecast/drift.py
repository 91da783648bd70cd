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

from kanops.arguments import check_integer
from kanops.forecast import short_drift
from kanops.forecast.reading.reader import read_series
from kanops.forecast.reading.series import Series
from kanops.interpret import formula, prune, symbolize
from kanops.linalg import solve_gram
from kanops.nn.spline import KANLinear
from kanops.reference.layer import expand

_HOPS = 4  # Windows start every quarter of their length.
_MOST_SERIES = 64  # With more, one series' change would drown in the others' noise.

# The default window is a twentieth of the data within these limits, and has so many rows a lag.
_WINDOWS_IN_DATA = 20
_SHORTEST_WINDOW = 60
_LONGEST_WINDOW = 500
_ROWS_PER_LAG = 16
_LEAST_WINDOWS = 4  # A series with room for fewer is searched by `short_drift`.

# The KANs are small, so that a short window fixes them. Their knots lie half-way to even ones.
_GRID_SIZE = 3
_SPLINE_ORDER = 2
_GRID_EVENNESS = 0.5
_RIDGE = 1e-3
_BLOCK_VALUES = 50_000  # So many rows times groups are expanded at a time.

_LEAST_NOISE = 1e-4  # Without this share of the variance, any rounding would be a change.
_LARGEST_SQUARED_ERROR = 16  # No row beyond four standard deviations decides where a cut lies.

# Real series are no clean autoregressions, so even their calm stretches refit noisily. This
# quantile of the distances measures by how much, where there are more than so many.
_CALM_QUANTILE = 0.3
_LEAST_CALM_DISTANCES = 12

# A concept's formula comes from a smooth fit. A lag is dropped unless it is this unlikely to show
# by chance, with a cubic spline's degrees of freedom.
_FORMULA_RIDGE = 0.05
_FORMULA_MARGIN = 0.01
_LAG_P_VALUE = 1e-3
_LAG_FREEDOM = _GRID_SIZE + 2


@dataclass(frozen=True)
class Drift:
    changes: list[int]  # the first row of each new segment, from 0
    concepts: list[int]  # one label for each segment; a label recurs when its concept does
    formulas: list[dict[str, str]]  # for each concept and series; x1 is the value one step back
    window: int


@dataclass(frozen=True)
class _Fit:
    """Some fitted KANs. Each tensor has any leading dimensions, and then one for the series."""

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
        self.x = rows[..., :-1].flip(-1).nan_to_num()
        self.y = rows[..., -1].nan_to_num()
        template = self._build_kan(values.shape[1])
        template.update_grid(self.x)
        self.grid = template.grid
        self.freedom = values.shape[1] * (lags * (template.spline_weight.shape[-1] - 1) + 1)

    def _build_kan(self, groups: int) -> KANLinear:
        return KANLinear(
            self.x.shape[-1],
            1,
            _GRID_SIZE,
            _SPLINE_ORDER,
            scale_noise=0,
            scale_base=0,
            enable_standalone_scale_spline=False,
            grid_eps=_GRID_EVENNESS,
            groups=groups,
            dtype=torch.float64,
        )

    def train(self, rows: Tensor) -> _Fit:
        """Trains a KAN for each series and each window of (length, windows) row numbers.

        They are the groups of one layer. The loss is quadratic, so one Newton step trains them all.
        """
        x, y, known = (t[rows].flatten(1, 2) for t in (self.x, self.y, self.known))
        kan = self._build_kan(x.shape[1])
        kan.grid.copy_(self.grid.repeat(rows.shape[1], 1, 1))
        with torch.enable_grad():
            loss = (known * (kan(x).squeeze(-1) - y).square()).sum() / 2
            (gradient,) = torch.autograd.grad(loss, kan.spline_weight)
        gram = torch.zeros((), dtype=torch.float64)
        block_rows = max(1, _BLOCK_VALUES // x.shape[1])
        for block, weight in zip(x.split(block_rows), known.split(block_rows), strict=True):
            features = expand(block, kan._edges()).flatten(-2) * weight.unsqueeze(-1)
            gram = gram + torch.einsum("rgp,rgq->gpq", features, features)
        gram = gram + _RIDGE * torch.eye(gram.shape[-1])
        weights = solve_gram(gram, -gradient.flatten(1).unsqueeze(-1)).squeeze(-1)
        kan.spline_weight.copy_(weights.view_as(gradient))
        squared_error = (known * (kan(x).squeeze(-1) - y).square()).sum(0)
        by_group = (weights, gram, squared_error, known.sum(0))
        return _Fit(*(t.unflatten(0, (rows.shape[1], -1)) for t in by_group))

    def train_on(self, rows: Tensor) -> _Fit:
        return self.train(rows.unsqueeze(1))[0]

    def _noise(self, a: _Fit, b: _Fit) -> Tensor:
        spare = (a.rows + b.rows - 2 * self.freedom / self.y.shape[1]).clamp(min=1)
        return (a.squared_error + b.squared_error) / spare + _LEAST_NOISE

    def distance(self, a: _Fit, b: _Fit) -> Tensor:
        difference = (a.weights - b.weights).unsqueeze(-1)
        shared = a.gram @ solve_gram(a.gram + b.gram, b.gram @ difference)
        return ((difference * shared).sum((-2, -1)) / self._noise(a, b)).sum(-1)

    def best_cut(self, before: _Fit, after: _Fit, first: int, end: int) -> int:
        """Returns the row of [first, end) from which `after` should take over from `before`."""
        kan = self._build_kan(self.y.shape[1])
        kan.grid.copy_(self.grid)
        errors = []
        for fit in (before, after):
            kan.spline_weight.copy_(fit.weights.view_as(kan.spline_weight))
            error = (kan(self.x[first:end]).squeeze(-1) - self.y[first:end]).square()
            scaled = self.known[first:end] * error / self._noise(before, after)
            errors.append(scaled.clamp(max=_LARGEST_SQUARED_ERROR).sum(1))
        return first + int((errors[0] - errors[1]).cumsum(0).argmin()) + 1


def _find_changes(data: _Regression, window: int, false_alarms: float) -> tuple[list[int], float]:
    """Also returns the distance above which two fits differ."""
    hop = window // _HOPS
    starts = torch.arange(0, len(data.y) - window + 1, hop)
    fits = data.train(torch.arange(window).unsqueeze(1) + starts)
    distance = data.distance(fits[:-_HOPS], fits[_HOPS:])
    excess = 1.0
    if len(distance) > _LEAST_CALM_DISTANCES:
        calm = float(distance.quantile(_CALM_QUANTILE))
        excess = max(excess, calm / chi2.ppf(_CALM_QUANTILE, data.freedom))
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


def _label_segments(
    data: _Regression, edges: list[int], window: int, threshold: float
) -> tuple[list[int], list[Tensor]]:
    """Joins each segment to the nearest concept like it. Also gives each concept's rows."""
    labels: list[int] = []
    members: list[Tensor] = []
    for first, end in pairwise(edges):
        margin = min(window // _HOPS, (end - first) // 4)  # The cuts are not exact.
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


def _find_formula(values: np.ndarray, rows: Tensor, lags: int) -> str:
    """Returns one series' rule on some rows, in its own units."""
    series = torch.from_numpy(values.copy())
    rows = rows[rows >= lags]
    table = series[rows.unsqueeze(1) - torch.arange(lags + 1)]
    table = table[table.isfinite().all(1)]
    if len(table) and table[:, 0].std() == 0:
        return f"{table[0, 0]:.4g}"
    if len(table) < _ROWS_PER_LAG // 2 * lags:
        return "too few values"
    x, y = table[:, 1:], table[:, :1]
    kan = KANLinear(
        lags,
        1,
        _GRID_SIZE,
        scale_base=0,
        enable_standalone_scale_spline=False,
        grid_eps=_GRID_EVENNESS,
        bias=True,
        dtype=torch.float64,
    )
    kan.update_grid(x, margin=_FORMULA_MARGIN * float(y.std()))
    features = expand(x, kan._edges()).flatten(1)
    gram = features.T @ features + _FORMULA_RIDGE * torch.eye(features.shape[1])
    kan.spline_weight.copy_(torch.linalg.solve(gram, features.T @ (y - y.mean())).view(1, lags, -1))
    kan.get_parameter("bias").fill_(y.mean())
    by_chance = float((kan(x) - y).std()) * (chi2.isf(_LAG_P_VALUE, _LAG_FREEDOM) / len(x)) ** 0.5
    prune(kan, x, threshold=by_chance)
    names = [f"x{lag}" for lag in range(1, lags + 1)]
    return str(formula(symbolize(kan, x, y, min_r2=0), names, x=x, y=y)[0])


def _select_series(series: Series, columns: list[str] | None) -> list[str]:
    names = columns or list(series.values)
    if unknown := [name for name in names if name not in series.values]:
        raise ValueError(
            f"there is no column of numbers {unknown[0]!r}; there are {list(series.values)}"
        )
    spans = {(series.first_steps[name], series.last_step(name)) for name in names}
    if len(names) > _MOST_SERIES or len(spans) > 1:
        raise ValueError(
            f"choose up to {_MOST_SERIES} series that span the same times, with --column"
        )
    return names


def _choose_window(given: int | None, rows: int, lags: int) -> int | None:
    """Returns None for a series that is too short for windows of the default length."""
    least = _ROWS_PER_LAG * lags
    if given is None:
        window = max(min(rows // _WINDOWS_IN_DATA, _LONGEST_WINDOW), _SHORTEST_WINDOW, least)
        return window - window % _HOPS if rows >= _LEAST_WINDOWS * window else None
    window = check_integer("window", given, least)
    window -= window % _HOPS
    if rows < 2 * window:
        raise ValueError(
            f"the series is too short: it has {rows} rows, and a window of {window} needs "
            f"{2 * window}"
        )
    return window


def _segment_by_windows(
    values: np.ndarray, window: int, lags: int, false_alarms: float
) -> tuple[list[int], list[int], list[Tensor]]:
    """Returns the changes, each segment's label, and each label's rows."""
    regression = _Regression(values, lags)
    changes, threshold = _find_changes(regression, window, false_alarms)
    return changes, *_label_segments(regression, [0, *changes, len(values)], window, threshold)


def _segment_short_series(
    values: np.ndarray, lags: int, false_alarms: float
) -> tuple[list[int], list[int], list[Tensor]]:
    least = 2 * short_drift.count_least_rows(lags)
    if len(values) < least:
        raise ValueError(f"the series is too short: it has {len(values)} rows, and needs {least}")
    changes = short_drift.find_changes(values, lags, false_alarms)
    edges = [0, *changes, len(values)]
    labels = short_drift.label_segments(values, edges, lags, false_alarms)
    of_rows = torch.tensor(labels).repeat_interleave(torch.tensor(edges).diff())
    return changes, labels, [(of_rows == n).nonzero().flatten() for n in range(max(labels) + 1)]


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
    the chance of reporting any change in a series that has none. With no `window`, a series of
    under 240 rows is tested whole, for a change of its level or of a linear rule.

    Args:
        data: See above.
        window: The rows that each KAN is trained on.
        lags: The past values that it reads.
        columns: The series to test together. By default all are.
        false_alarms: See above.

    Examples:
        >>> from kanops.forecast import detect_drift
        >>> values = torch.randn(600)
        >>> values[300:] += 5
        >>> [round(row, -2) for row in detect_drift(values).changes]
        [300]
    """
    series = data if isinstance(data, Series) else read_series(data)
    names = _select_series(series, columns)
    if not 0 < false_alarms < 1:
        raise ValueError(f"false_alarms must be between 0 and 1, got {false_alarms}")
    values = np.stack([series.values[name] for name in names], 1)
    lags = check_integer("lags", lags)
    window = _choose_window(window, len(values), lags)

    with torch.no_grad(), torch.random.fork_rng([]):
        if window is None:
            changes, labels, members = _segment_short_series(values, lags, false_alarms)
            window = len(values)
        else:
            changes, labels, members = _segment_by_windows(values, window, lags, false_alarms)
        formulas = [
            {name: _find_formula(values[:, n], rows, lags) for n, name in enumerate(names)}
            for rows in members
        ]
    # A change between two segments of one concept was a false alarm.
    real = [n for n, (before, after) in enumerate(pairwise(labels)) if before != after]
    concepts = [labels[0], *(labels[n + 1] for n in real)]
    return Drift([changes[n] for n in real], concepts, formulas, window)
