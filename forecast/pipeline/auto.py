"""`model="auto"`: CycleKAN's look-back, cycles and size, chosen on validation data."""

from dataclasses import replace
from functools import cache
from typing import Any

from kanops.forecast.learning.distributed import broadcast
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import resolve
from kanops.forecast.learning.training import Session
from kanops.forecast.pipeline.panel import Panel
from kanops.models.signal import find_periods

# These are the usual and the longest look-back in the long-term benchmarks.
_USUAL_LOOKBACK = 96
LONGEST_LOOKBACK = 720
_SHORTEST_LOOKBACK = 2

# With fewer training rows than each of these, a wider correction would learn them by heart.
_HIDDEN_WIDTH_BELOW_ROWS = {2000: 8, 20_000: 32}


def _limit_lookback(wish: int, panel: Panel) -> int:
    """A look-back takes at most half of the training part, so that there are windows left."""
    room = (len(panel.training_series) - panel.horizon) // 2
    return max(_SHORTEST_LOOKBACK, min(wish, room, LONGEST_LOOKBACK))


def usual_lookback(panel: Panel) -> int:
    return _limit_lookback(_USUAL_LOOKBACK, panel)


def candidate_lookbacks(panel: Panel) -> list[int]:
    """Returns about one season, two, seven (a week of days) and fourteen."""
    horizon, season = panel.horizon, panel.layout.season
    wishes = (
        max(horizon, season, 4),
        2 * max(horizon, season, 8),
        max(_USUAL_LOOKBACK, 7 * season),
        14 * season,
    )
    return sorted({_limit_lookback(wish, panel) for wish in wishes})


def candidate_periods(panel: Panel, calendar: list[int]) -> list[tuple[int, ...]]:
    """Returns the cycles found in the data, none, the calendar's first, and all together."""
    found = find_periods(panel.training_series)
    seen_twice = [period for period in calendar if 2 * period <= len(panel.training_series)]
    options: list[list[int]] = [found, [], seen_twice[:1], sorted({*found, *seen_twice})]
    return list(dict.fromkeys(tuple(option) for option in options))


def choose_size(rows: int) -> dict[str, Any]:
    for limit, hidden in _HIDDEN_WIDTH_BELOW_ROWS.items():
        if rows < limit:
            return {"hidden": hidden, "experts": 1}
    return {}


def choose_settings(
    panel: Panel, calendar: list[int], lookback: int | None, seed: int
) -> tuple[dict[str, Any], int]:
    """Returns CycleKAN's settings and its look-back.

    Candidates are compared at their closed-form start, which takes no training.
    """
    channels = panel.values.shape[1]
    preset = resolve("cyclekan", channels)

    @cache
    def validation_loss(length: int, periods: tuple[int, ...]) -> float:
        untrained = preset.changed(periods=list(periods), correction="none", epochs=0)
        # Every setting that matters is given, so no series need be searched for them again.
        task = replace(panel.task(length), series=panel.training_series[:1])
        history = fit(untrained, task, seed, Session()).history
        return broadcast(history.validation[0])[0]

    lengths = [lookback] if lookback else candidate_lookbacks(panel)
    middle = lengths[len(lengths) // 2]
    periods = min(candidate_periods(panel, calendar), key=lambda p: validation_loss(middle, p))
    length = min(lengths, key=lambda n: validation_loss(n, periods))
    rows = len(panel.task(length).train) * channels
    return {"periods": list(periods), **choose_size(rows)}, length
