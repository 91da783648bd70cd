"""The weights of a combined forecast, from its members' past errors."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from kanops.forecast.pipeline.smoothing import choose_steps_ahead

# These three were chosen on the development set of benchmarks/everyday_series.py, and on M3.
# The prior weights count as so many horizons of errors, and as more until so many steps are seen.
_PRIOR_HORIZONS = 0.5
_PRIOR_STEPS = 60
# Each forecast's errors are divided by this power of their size, so that no wild stretch decides.
_SIZE_POWER = 0.5
_LEAST_SIZE = 1e-3  # As a share of the largest error, it keeps a perfect forecast from deciding.

_SUM_PENALTY = 1e3  # It holds the weights' sum at 1 in a solver that knows only their signs.
_MOST_KEPT_ERRORS = 3000  # for each member and fold; more would not change the weights
_LEAST_WEIGHT = 0.005  # Less would print as 0%.

# If no member beats the last value, then after so many steps the series is as likely as not a
# random walk. As in BIC, the odds grow by a root of the steps for each number that the members fit.
_STEPS_TO_EVEN_ODDS = 60
_FITTED_NUMBERS = 6
# With absolute errors sporadic demand would pass for a walk, and with squares one crash decides.
_LOSS_POWER = 1.5
_TESTED_STEPS = 8  # The members are compared at so many steps ahead, from one to the horizon.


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
    errors = errors / np.maximum(sizes, _LEAST_SIZE)[:, None, None] ** _SIZE_POWER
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


def find_random_walk_probability(errors: np.ndarray, ahead: np.ndarray) -> float:
    """`errors` is (origins, steps `ahead`, members), and its last member is the last value."""
    counts = np.isfinite(errors[..., 0]).sum(0)
    is_seen = counts > 0
    sizes = np.abs(errors)
    totals = np.nansum((sizes / (np.nanmax(sizes, initial=0) or 1)) ** _LOSS_POWER, 0)[is_seen]
    if not is_seen.any() or not totals.all():
        return 0.0
    gains = np.log(totals[:, -1] / totals[:, :-1].min(1)) / _LOSS_POWER
    # This is a ratio of likelihoods, at the step ahead that shows the most. Forecasts of
    # many steps overlap, and so count as fewer.
    evidence = max(0, np.max(gains * (counts / ahead)[is_seen]))
    prior_odds = _FITTED_NUMBERS / 2 * np.log(counts.max() / _STEPS_TO_EVEN_ODDS)
    return float(expit(prior_odds - evidence))


class _Errors:
    """The errors of some origins, at some steps ahead."""

    def __init__(self, ahead: np.ndarray) -> None:
        self.ahead = ahead
        self.origins: list[np.ndarray] = []
        self.errors: list[np.ndarray] = []

    def add(self, origins: np.ndarray, errors: np.ndarray) -> None:
        self.origins.append(origins)
        self.errors.append(errors[:, self.ahead - 1])

    def before(self, now: int) -> np.ndarray:
        errors = np.concatenate(self.errors)
        errors[np.concatenate(self.origins)[:, None] + self.ahead > now] = np.nan
        return errors


class ErrorHistory:
    """The members' errors at past origins. The last member is the last value."""

    def __init__(self, prior: np.ndarray, horizon: int) -> None:
        self.prior = prior
        self._every_step = _Errors(np.arange(1, horizon + 1))
        self._every_origin = _Errors(choose_steps_ahead(horizon, _TESTED_STEPS))

    def add(self, origins: np.ndarray, errors: np.ndarray) -> None:
        """`errors` is (origins, steps ahead, members). Each origin follows those added before."""
        stride = errors[..., 0].size // _MOST_KEPT_ERRORS + 1
        self._every_step.add(origins[::stride], errors[::stride])
        self._every_origin.add(origins, errors)

    def fit_weights(self, now: int) -> np.ndarray:
        """Uses only the errors of steps before `now`."""
        if not self._every_step.origins:
            return self.prior
        walk = find_random_walk_probability(
            self._every_origin.before(now), self._every_origin.ahead
        )
        steps = now - int(self._every_step.origins[0][0])
        stacked = fit_stacking_weights(
            self._every_step.before(now)[..., :-1], self.prior[:-1], steps
        )
        weights = np.append((1 - walk) * stacked, walk)
        weights[weights < _LEAST_WEIGHT] = 0
        return weights / weights.sum()
