"""The weights of a combined forecast, from its members' past errors."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

# The pull towards equal weights is as strong as the evidence of so many horizons of errors.
_PRIOR_HORIZONS = 1.0
# Each forecast's errors are divided by this power of their size, so that one wild stretch does not
# decide. It was chosen on the development set of benchmarks/everyday_series.py, and on M3.
_SIZE_POWER = 0.75
_SUM_PENALTY = 1e3  # It holds the weights' sum at 1 in a solver that knows only their signs.
_MOST_KEPT_ERRORS = 20_000  # for each member and fold; more would not change the weights

# If no member beats the last value one step ahead, then after so many steps the series is as likely
# as not a random walk. As in BIC, the odds grow by a root of the steps for each number fitted.
_STEPS_TO_EVEN_ODDS = 60
_FITTED_NUMBERS = 6
_LEAST_WEIGHT = 0.005  # Less would print as 0%.


def fit_stacking_weights(errors: np.ndarray, horizons: float) -> np.ndarray:
    """Returns weights that sum to 1, by least squares with a ridge towards equal ones.

    Args:
        errors: (origins, steps ahead, members), with NaN where the truth is not known.
        horizons: How many forecasts that do not overlap the errors amount to.
    """
    count = errors.shape[-1]
    equal = np.full(count, 1 / count)
    errors = errors[~np.isnan(errors[..., 0]).all(1)]
    if not np.nan_to_num(errors).any():
        return equal
    errors = errors / np.nanmax(np.abs(errors))
    sizes = np.sqrt(np.nanmean((errors @ equal) ** 2, axis=1))
    errors = errors / (sizes + 0.01 * sizes.mean() + 1e-12)[:, None, None] ** _SIZE_POWER
    rows = errors[~np.isnan(errors[..., 0])]
    totals = np.linalg.norm(rows, axis=0)
    if not totals.all():
        return (totals == 0) / np.sum(totals == 0)
    pull = np.sqrt(_PRIOR_HORIZONS / horizons)
    squares = np.vstack([np.linalg.qr(rows / totals.min(), "r"), pull * np.eye(count)])
    targets = np.zeros(len(squares))
    targets[-count:] = pull * equal
    weights = nnls(np.vstack([squares, np.full(count, _SUM_PENALTY)]), [*targets, _SUM_PENALTY])[0]
    return weights / weights.sum()


def find_random_walk_probability(first_errors: np.ndarray) -> float:
    """`first_errors` is (origins, members), one step ahead. The last member is the last value."""
    sizes = np.abs(first_errors[~np.isnan(first_errors[:, 0])])
    if not len(sizes) or not sizes.any(0).all():
        return 0.0
    *others, last_value = np.log(sizes.mean(0))
    # This is the ratio of two likelihoods, with Laplace's distribution for the errors.
    evidence = len(sizes) * max(last_value - min(others), 0)
    return float(expit(_FITTED_NUMBERS / 2 * np.log(len(sizes) / _STEPS_TO_EVEN_ODDS) - evidence))


@dataclass
class ErrorHistory:
    """The members' errors at past origins. The last member is the last value."""

    members: int
    origins: list[np.ndarray] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)
    first_errors: list[np.ndarray] = field(default_factory=list)

    def add(self, origins: np.ndarray, errors: np.ndarray) -> None:
        """`errors` is (origins, steps ahead, members). Each origin follows those added before."""
        stride = errors[..., 0].size // _MOST_KEPT_ERRORS + 1
        self.origins.append(origins[::stride])
        self.errors.append(errors[::stride, :, :-1].copy())
        self.first_errors.append(errors[:, 0].copy())

    def fit_weights(self, now: int) -> np.ndarray:
        """Uses only the errors of steps before `now`."""
        if not self.origins:
            return np.append(np.full(self.members - 1, 1 / (self.members - 1)), 0)
        origins, errors = np.concatenate(self.origins), np.concatenate(self.errors)
        horizon = errors.shape[1]
        errors[origins[:, None] + np.arange(horizon) >= now] = np.nan
        first_errors = np.concatenate(self.first_errors)
        horizons = min(len(first_errors), (now - origins[0]) / horizon)
        walk = find_random_walk_probability(first_errors)
        weights = np.append((1 - walk) * fit_stacking_weights(errors, horizons), walk)
        weights[weights < _LEAST_WEIGHT] = 0
        return weights / weights.sum()
