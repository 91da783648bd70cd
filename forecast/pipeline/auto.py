"""`model="auto"`: CycleKAN's look-back, cycles and size, chosen on validation data."""

from functools import cache
from typing import Any

from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import resolve
from kanops.forecast.learning.training import Session, agree
from kanops.forecast.pipeline.panel import Panel
from kanops.models.signal import find_periods

LONGEST_LOOKBACK = 720


def usual_lookback(panel: Panel) -> int:
    room = len(panel.training_series) - panel.horizon
    return max(2, min(96, room // 2))


def _lookbacks(panel: Panel) -> list[int]:
    horizon, season = panel.horizon, panel.layout.season
    most = max(2, min(LONGEST_LOOKBACK, (len(panel.training_series) - horizon) // 2))
    wishes = (
        max(horizon, season, 4),
        2 * max(horizon, season, 8),
        max(96, 7 * season),
        14 * season,
    )
    return sorted({min(wish, most) for wish in wishes})


def choose(
    panel: Panel, calendar: list[int], lookback: int | None, seed: int
) -> tuple[dict[str, Any], int]:
    """Candidates are compared at their closed-form start, which takes no training."""
    base = resolve("cyclekan", panel.values.shape[1])
    found = find_periods(panel.training_series)
    repeated = [period for period in calendar if 2 * period <= len(panel.training_series)]

    @cache
    def loss(length: int, periods: tuple[int, ...]) -> float:
        start = base.changed(periods=list(periods), correction="none", epochs=0)
        return agree(fit(start, panel.task(length), seed, Session()).history.validation[0])[0]

    lengths = [lookback] if lookback else _lookbacks(panel)
    options = dict.fromkeys(map(tuple, (found, [], repeated[:1], sorted({*found, *repeated}))))
    periods = min(options, key=lambda option: loss(lengths[len(lengths) // 2], option))
    length = min(lengths, key=lambda length: loss(length, periods))

    rows = len(panel.task(length).train) * panel.values.shape[1]
    size = (
        {"hidden": 8, "experts": 1}
        if rows < 2000
        else {"hidden": 32, "experts": 1}
        if rows < 20_000
        else {}
    )
    return {"periods": list(periods), **size}, length
