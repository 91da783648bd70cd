"""The weights of a combined forecast, from its members' past errors."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

# These three were chosen on the development set of benchmarks/everyday_series.py, and on M3.
# The prior weights count as so many horizons of errors, and as more until so many steps are seen.
_PRIOR_HORIZONS = 0.5
_PRIOR_STEPS = 60
# Each forecast's errors are divided by this power of their size, so that no wild stretch decides.
_SIZE_POWER = 0.5

_SUM_PENALTY = 1e3  # It holds the weights' sum at 1 in a solver that knows only their signs.
_MOST_KEPT_ERRORS = 3000  # for each member and fold; more would not change the weights
_LEAST_WEIGHT = 0.005  # Less would print as 0%.

# If no member beats the last value, then after so many steps the series is as likely as not a
# random walk. As in BIC, the odds grow by a root of the steps for each number that the members fit.
_STEPS_TO_EVEN_ODDS = 60
_FITTED_NUMBERS = 6


def fit_stacking_weights(errors: np.ndarray, prior: np.ndarray, steps: int) -> np.ndarray:
    """Returns weights that sum to 1, by least squares with a ridge towards the prior ones.

    Args:
        errors: (origins, steps ahead, members), with NaN where the truth is not known.
        prior: (members,)
        steps: That the errors span.
    """
    errors = errors[~np.isnan(errors[..., 0]).all(1)]
    if not np.nan_to_num(errors).any():
        return prior
    errors = errors / np.nanmax(np.abs(errors))
    sizes = np.sqrt(np.nanmean((errors @ prior) ** 2, axis=1))
    errors = errors / np.maximum(sizes, 1e-3)[:, None, None] ** _SIZE_POWER
    rows = errors[~np.isnan(errors[..., 0])]
    totals = np.linalg.norm(rows, axis=0)
    if not totals.all():
        return (totals == 0) / np.sum(totals == 0)

    horizons = steps / errors.shape[1]
    pull = np.sqrt(_PRIOR_HORIZONS / horizons + (_PRIOR_STEPS / steps) ** 2)
    fit_rows = np.linalg.qr(rows / totals.min(), "r")
    matrix = np.vstack([fit_rows, pull * np.eye(len(prior)), np.full(len(prior), _SUM_PENALTY)])
    targets = np.concatenate([np.zeros(len(fit_rows)), pull * prior, [_SUM_PENALTY]])
    weights = nnls(matrix, targets)[0]
    return weights / weights.sum()


def find_random_walk_probability(errors: np.ndarray, steps: int) -> float:
    """`errors` is as for `fit_stacking_weights`, and its last member is the last value."""
    totals = np.nansum(np.abs(errors), 0)
    is_seen = totals.any(1)
    if not is_seen.any() or not totals[is_seen].all():
        return 0.0
    gains = np.log(totals[is_seen, -1] / totals[is_seen, :-1].min(1))
    # This is a ratio of Laplace likelihoods, at the step ahead that shows the most. Forecasts of
    # many steps overlap, and so count as fewer.
    evidence = max(0, np.max(gains * steps / (np.flatnonzero(is_seen) + 1)))
    return float(expit(_FITTED_NUMBERS / 2 * np.log(steps / _STEPS_TO_EVEN_ODDS) - evidence))


@dataclass
class ErrorHistory:
    """The members' errors at past origins. The last member is the last value."""

    prior: np.ndarray  # the weights before any error is seen
    origins: list[np.ndarray] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)
    count: int = 0  # of the origins with a known first step, including those that were not kept

    def add(self, origins: np.ndarray, errors: np.ndarray) -> None:
        """`errors` is (origins, steps ahead, members). Each origin follows those added before."""
        stride = errors[..., 0].size // _MOST_KEPT_ERRORS + 1
        self.origins.append(origins[::stride])
        self.errors.append(errors[::stride].copy())
        self.count += int(np.isfinite(errors[:, 0, 0]).sum())

    def fit_weights(self, now: int) -> np.ndarray:
        """Uses only the errors of steps before `now`."""
        if not self.count:
            return self.prior
        origins = np.concatenate(self.origins)
        errors = np.concatenate(self.errors)
        errors[origins[:, None] + np.arange(errors.shape[1]) >= now] = np.nan
        walk = find_random_walk_probability(errors, self.count)
        stacked = fit_stacking_weights(errors[..., :-1], self.prior[:-1], now - int(origins[0]))
        weights = np.append((1 - walk) * stacked, walk)
        weights[weights < _LEAST_WEIGHT] = 0
        return weights / weights.sum()
