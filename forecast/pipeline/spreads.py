"""Intervals for series whose backtest is too short to calibrate on."""

from dataclasses import dataclass, field, replace

import numpy as np

from kanops.forecast.pipeline.smoothing import DEMAND_RATE, Smoother

_VALUES = 200
# Chosen on M3. The second widens the intervals where few values have fixed the trend.
_FACTOR, _FITTED_NUMBERS = 0.85, 3.0


@dataclass(frozen=True)
class Spread:
    """Student's t, whose scale grows as a power of the step; or the demands that were seen."""

    scale: float
    power: float = 0.5
    count: int = 3
    relative: bool = False  # to the forecast, on a log scale
    demands: list[float] = field(default_factory=list)

    @classmethod
    def of(
        cls, smoothers: list[Smoother], values: np.ndarray, first: int, horizon: int
    ) -> "Spread":
        """From their rolling forecasts over the recent past."""
        first, values = first + max(0, len(values) - _VALUES), values[-_VALUES:]
        seen = values[~np.isnan(values)]
        if smoothers[0].name == DEMAND_RATE:
            return cls(0.0, demands=sorted(seen.tolist()))
        if len(seen) < 3 or np.ptp(seen) == 0:
            return cls(0.2 * float(np.abs(seen).max(initial=0) or 1))
        origins = np.arange(np.flatnonzero(~np.isnan(values))[0] + 1, len(values))
        steps = min(horizon, max(1, len(seen) // 3))
        runs = [
            replace(s, step=first - 1).forecasts(values, first, origins, steps) for s in smoothers
        ]
        forecast = np.mean(runs, 0)
        actual = np.append(values, np.full(steps, np.nan))[origins[:, None] + np.arange(steps)]
        relative = bool(min(seen.min(), forecast.min()) > 0.1 * seen.mean() > 0)
        errors = np.log(actual / forecast) if relative else actual - forecast
        counts = np.isfinite(errors).sum(0)
        sizes = np.nansum(np.abs(errors), 0)[counts > 0] / counts[counts > 0] + 1e-300
        ahead, power = np.flatnonzero(counts) + 1.0, 0.5
        if len(ahead) > 1:
            trust = len(seen) / (len(seen) + 20)
            slope = np.polyfit(np.log(ahead), np.log(sizes), 1)[0]
            power = float(np.clip(trust * slope + (1 - trust) * 0.6, 0, 1))
        return cls(1.25 * float(np.mean(sizes / ahead**power)), power, len(seen), relative)

    def ends(self, centre: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import stdtrit

        upper, steps = 0.5 + level / 200, np.arange(1.0, centre.shape[-1] + 1)
        if self.demands:
            low, high = np.quantile(self.demands, [1 - upper, upper])
            return np.minimum(low, centre), np.maximum(high, centre)
        doubt = _FACTOR * np.sqrt(1 + _FITTED_NUMBERS * steps / self.count)
        half = stdtrit(min(self.count - 1, 8), upper) * doubt * self.scale * steps**self.power
        if not self.relative:
            return centre - half, centre + half
        half = np.minimum(half, 5)
        return centre + np.abs(centre) * np.expm1(-half), centre + np.abs(centre) * np.expm1(half)
