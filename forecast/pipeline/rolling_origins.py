"""Replaying a series' past as if it were being forecast, with nothing known ahead of its time."""

from typing import NamedTuple

import numpy as np

from kanops.forecast.pipeline.smoother_fitting import PRIOR_WEIGHTS, fit_smoothers
from kanops.forecast.pipeline.weights import ErrorHistory

_FOLDS = 8  # The smoothers and the weights are fitted afresh so often. Each time takes some 7 ms.


class Replay(NamedTuple):
    combined: np.ndarray  # (origins, horizon) forecasts
    without_network: np.ndarray  # the same, by the smoothers alone
    network_share: float  # These two come from all the origins, and are for the future.
    weights: np.ndarray  # of the smoothers, and they sum to 1


def _split_weights(weights: np.ndarray, has_network: bool) -> tuple[float, np.ndarray]:
    if not has_network:
        return 0.0, weights
    rest = weights[1:] if weights[1:].any() else np.array(PRIOR_WEIGHTS)
    return float(weights[0]), rest / rest.sum()


def replay_origins(
    values: np.ndarray,
    first: int,
    periods: list[int],
    horizon: int,
    steps: np.ndarray,
    network: np.ndarray | None = None,
) -> Replay:
    """Forecasts from each of the rising `steps`, by members and weights that saw only earlier ones.

    `values` begin at step `first`. `network` holds the network's (steps, horizon) forecasts.
    """
    has_network = network is not None
    first_observed = int(np.flatnonzero(~np.isnan(values))[0])
    origins = (steps - first).clip(first_observed + 1, len(values))
    truth = np.append(values, np.full(horizon, np.nan))
    prior = np.array([1, *PRIOR_WEIGHTS] if has_network else PRIOR_WEIGHTS)
    history = ErrorHistory(prior / prior.sum(), horizon)
    combined = np.zeros((len(steps), horizon))
    without_network = np.zeros_like(combined)
    for rows in np.array_split(np.arange(len(steps)), _FOLDS):
        if not len(rows):
            continue
        own = origins[rows]
        smoothers = fit_smoothers(values[: own[0]], first, periods, horizon)
        members = [smoother.forecasts(values, first, own, horizon) for smoother in smoothers]
        if network is not None:
            members.insert(0, network[rows])
        forecasts = np.stack(members, -1)
        weights = history.fit_weights(int(own[0]))
        combined[rows] = forecasts @ weights
        smoother_weights = _split_weights(weights, has_network)[1]
        without_network[rows] = forecasts[..., -len(smoothers) :] @ smoother_weights
        # A series that starts late among others has no forecast before its first value.
        has_begun = steps[rows] - first > first_observed
        if has_begun.any():
            errors = forecasts - truth[own[:, None] + np.arange(horizon), None]
            history.add(own[has_begun], errors[has_begun])
    final = _split_weights(history.fit_weights(len(values)), has_network)
    return Replay(combined, without_network, *final)
