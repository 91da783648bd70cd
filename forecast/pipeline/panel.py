"""Lays a user's series out as one tensor: filled, scaled, and split in time order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kanops.forecast.learning.fitting import Task
from kanops.forecast.learning.windows import Windows
from kanops.forecast.pipeline.conformal_intervals import SPREAD_ROWS
from kanops.forecast.reading.series import MOST_NAMED, Series

MOST_CHANNELS = 128  # More series than this are forecast one by one, by a shared model.

# The backtest needs no more rows than this, or than so many horizons. The rest is for training.
_MOST_BACKTEST_ROWS = 6000
_LEAST_BACKTEST_HORIZONS = 4
# Beside horizons to train and to backtest on, a series needs rows to look back and validate.
_SPARE_ROWS = 6
_LEAST_PART_ROWS = 2

_SHORT_GAP = 2  # A gap up to this long is filled by the last value.
_LARGEST_SCALED_VALUE = 1e15  # Its square is still finite in float32.


class Part(IntEnum):
    PADDING = 0
    TRAIN = 1
    VALIDATION = 2
    BACKTEST = 3


def shortest_length(horizon: int) -> int:
    return 2 * horizon + _SPARE_ROWS


def longest_horizon(length: int) -> int:
    return (length - _SPARE_ROWS) // 2


def split(length: int, horizon: int) -> tuple[int, int]:
    """Returns where training and validation end: at about 70% and 80%.

    A whole horizon is left to backtest on, unless this is a short series among longer ones.
    """
    if length < shortest_length(horizon):
        backtest = length // 4
        validation = length // 8
    else:
        enough = max(_MOST_BACKTEST_ROWS, _LEAST_BACKTEST_HORIZONS * horizon)
        backtest = max(horizon, min(length // 5, enough))
        validation = max(_LEAST_PART_ROWS, min((length - backtest - horizon) // 6, backtest // 2))
    return length - backtest - validation, length - backtest


@dataclass(frozen=True)
class Layout:
    """Which series a model sees, and their scaler. Joint series are the channels of one window."""

    names: list[str]
    targets: list[str]
    joint: bool
    mean: list[float]
    scale: list[float]
    season: int = 1
    width: int = 1  # unless joint, so many names in a row are the channels of one id

    def blocks(self) -> list[list[str]]:
        width = len(self.names) if self.joint else self.width
        return [self.names[n : n + width] for n in range(0, len(self.names), width)]

    def scalers(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.names, zip(self.mean, self.scale, strict=True), strict=True))

    def for_newer(self, series: Series, targets: list[str] | None = None) -> "Layout":
        """Joint series must all be there. Others may come and go; a new one is scaled by itself."""
        names = list(series.values)
        if self.joint:
            if absent := [name for name in self.names if name not in series.values]:
                raise ValueError(
                    f"the model needs the series {absent}; the data have {names[:MOST_NAMED]}"
                )
            if len({series.last_step(n) for n in self.names}) > 1:
                raise ValueError(
                    "the model forecasts its series together, so they must end at the same time"
                )
            return self
        known = self.scalers()
        scalers = [known.get(name) or _fit_scaler(v, len(v)) for name, v in series.values.items()]
        return replace(
            self,
            names=names,
            targets=targets if targets and self.width > 1 else names,
            mean=[mean for mean, _ in scalers],
            scale=[scale for _, scale in scalers],
        )


def fit_layout(
    series: Series, targets: list[str] | None, horizon: int, width: int | None = None
) -> Layout:
    """`width` is the number of series that each id of a long table has, if they go together."""
    names = list(series.values)
    is_aligned = len({series.last_step(name) for name in names}) == 1
    joint = is_aligned and len(names) <= MOST_CHANNELS and not width
    if targets and not joint and not width and len(set(targets)) < len(names):
        raise ValueError(
            f"covariates need at most {MOST_CHANNELS} series that all end at the same time"
        )
    longest = max(len(values) for values in series.values.values())
    scalers = []
    for values in series.values.values():
        # Joint series are split at one time, however late each one starts.
        length = longest if joint else len(values)
        training_rows = split(length, horizon)[0] - (length - len(values))
        scalers.append(_fit_scaler(values, training_rows))
    return Layout(
        names,
        targets=list(dict.fromkeys(targets or names)),
        joint=joint,
        mean=[mean for mean, _ in scalers],
        scale=[scale for _, scale in scalers],
        width=width or 1,
    )


def _fit_scaler(values: np.ndarray, training_rows: int) -> tuple[float, float]:
    """Returns the training rows' mean and spread or, if they show no spread, those of all."""
    for part in (values[: max(training_rows, 0)], values):
        seen = part[~np.isnan(part)]
        if len(seen) > 1 and np.ptp(seen) > 0:
            size = np.abs(seen).max()  # Squares of huge values would overflow.
            return float((seen / size).mean() * size), float((seen / size).std() * size)
    return float(seen[0]), 1.0


def _fill_gaps(block: np.ndarray, season: int) -> np.ndarray:
    """Uses the past alone: the last value over a short gap, and the last season over a long one."""
    if not np.isnan(block).any():
        return block
    frame = pd.DataFrame(block).ffill(limit=_SHORT_GAP)
    by_season = frame.groupby(np.arange(len(frame)) % season).ffill()
    return by_season.ffill().bfill().to_numpy()


class Place(NamedTuple):
    """Where one target lies in some windows."""

    name: str
    rows: slice
    channel: int
    steps: np.ndarray  # the first that each window forecasts
    mean: float
    scale: float

    @property
    def selection(self) -> tuple[slice, slice, int]:
        """Picks this target out of a (windows, horizon, channels) tensor."""
        return self.rows, slice(None), self.channel


class _Block(NamedTuple):
    """The padded rows of the series that are the channels of one window."""

    values: np.ndarray  # (rows, channels)
    scored: np.ndarray  # like values: True for an observed target
    steps: np.ndarray  # (rows,)
    parts: np.ndarray  # (rows,) of `Part`
    history: np.ndarray  # (rows,): the longest look-back that a window there may have


class Panel:
    """Blocks of rows end to end, each between `room` rows of padding before and a horizon after."""

    def __init__(
        self,
        series: Series,
        layout: Layout,
        horizon: int,
        room: int,
        backtest_after: dict[str, int] | None = None,
    ) -> None:
        self.horizon = horizon
        self.layout = layout
        self._scalers = layout.scalers()
        self._targets = set(layout.targets)
        blocks = [self._build_block(series, n, room, backtest_after) for n in layout.blocks()]
        whole = _Block._make(np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
        # Time is innermost in memory, as it is inside the models.
        self.values = torch.from_numpy(whole.values.T.copy()).T
        self.scored = torch.from_numpy(whole.scored.T.copy()).T
        self.steps = torch.from_numpy(whole.steps)
        self.parts = torch.from_numpy(whole.parts)
        self.history = torch.from_numpy(whole.history)
        self.ends = torch.tensor([len(block.values) for block in blocks]).cumsum(0) - horizon
        longest = max(blocks, key=lambda block: len(block.values))
        self.training_series = torch.from_numpy(longest.values[longest.parts == Part.TRAIN])

    def _build_block(
        self, series: Series, names: list[str], room: int, backtest_after: dict[str, int] | None
    ) -> _Block:
        length = max(len(series.values[name]) for name in names)
        last = series.last_step(names[0])
        scaled = np.full((length, len(names)), np.nan)
        for column, name in enumerate(names):
            mean, scale = self._scalers[name]
            scaled[-len(series.values[name]) :, column] = (series.values[name] - mean) / scale
        filled = _fill_gaps(scaled, self.layout.season)
        filled = filled.clip(-_LARGEST_SCALED_VALUE, _LARGEST_SCALED_VALUE).astype(np.float32)
        scored = ~np.isnan(scaled) & [name in self._targets for name in names]

        training_end, validation_end = split(length, self.horizon)
        if backtest_after is not None:  # A series that is new is tested on its second half.
            last_seen = backtest_after.get(names[0], last - length // 2)
            training_end = validation_end = max(_LEAST_PART_ROWS, length - (last - last_seen))
        rows = np.arange(length)
        parts = Part.TRAIN + np.searchsorted((training_end, validation_end), rows, "right")
        # From a third of the training part on, a window may look back into the padding.
        history = np.where(rows >= training_end // 3, rows + room, rows)

        padding = (room, self.horizon)
        return _Block(
            values=np.pad(filled, (padding, (0, 0)), "edge"),
            scored=np.pad(scored, (padding, (0, 0))),
            steps=np.arange(last + 1 - length - room, last + 1 + self.horizon),
            parts=np.pad(parts, padding),
            history=np.pad(history, padding),
        )

    def windows(self, lookback: int, *parts: Part) -> Windows:
        """Returns those whose forecast begins in one of `parts`, and has an observed target there.

        A window needs a full look-back of real rows, or else a third of its training part.
        """
        inside = torch.isin(self.parts, torch.tensor(parts))
        scored = (self.scored.T & inside).T
        scored_before = torch.cat([torch.zeros(1, dtype=torch.int64), scored.any(1).cumsum(0)])
        origins = (inside & (self.history >= lookback)).nonzero().squeeze(1)
        origins = origins[scored_before[origins + self.horizon] > scored_before[origins]]
        return Windows(self.values, origins, lookback, self.horizon, self.steps, scored)

    def task(self, lookback: int) -> Task:
        return Task(
            self.windows(lookback, Part.TRAIN),
            self.windows(lookback, Part.VALIDATION),
            self.training_series,
        )

    def latest(self, lookback: int) -> Windows:
        """Returns the window at the end of each block."""
        return Windows(self.values, self.ends, lookback, self.horizon, self.steps)

    def backtest_starts(self) -> dict[str, int]:
        """Returns, for each series, its first step that neither training nor validation sees."""
        seen = ((self.parts == Part.TRAIN) | (self.parts == Part.VALIDATION)).nonzero().squeeze(1)
        last_seen = self.steps[seen[torch.searchsorted(seen, self.ends) - 1]].tolist()
        by_block = zip(self.layout.blocks(), last_seen, strict=True)
        return {name: last + 1 for names, last in by_block for name in names}

    def places(self, windows: Windows) -> Iterator[Place]:
        """Yields the place of each target that has any of the windows."""
        stops = [0, *torch.searchsorted(windows.origins, self.ends, right=True).tolist()]
        steps = self.steps[windows.origins].numpy()
        for n, name in enumerate(self.layout.names):
            block, channel = divmod(n, self.values.shape[1])
            rows = slice(stops[block], stops[block + 1])
            if name in self._targets and rows.stop > rows.start:
                yield Place(name, rows, channel, steps[rows], *self._scalers[name])

    def by_series(self, values: Tensor) -> np.ndarray:
        """Turns (blocks, ..., channels) into (series, ...), in the order of the layout's names."""
        return values.movedim(-1, 1).flatten(0, 1).cpu().double().numpy()


def build_panel(
    series: Series,
    layout: Layout,
    horizon: int,
    lookback: int,
    backtest_after: dict[str, int] | None = None,
) -> Panel:
    """Pads enough for the look-back, for seasonal naive and for the intervals."""
    room = max(lookback, layout.season, SPREAD_ROWS)
    return Panel(series, layout, horizon, room, backtest_after)
