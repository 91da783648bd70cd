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
from kanops.forecast.pipeline.intervals import SPREAD_ROWS
from kanops.forecast.reading.series import Series

MOST_CHANNELS = 128  # more series than this are forecast one by one, by a shared model
_MOST_HELD_OUT = 6000


class Part(IntEnum):
    PADDING = 0
    TRAIN = 1
    VALIDATION = 2
    BACKTEST = 3


def shortest_length(horizon: int) -> int:
    return 2 * horizon + 6


def split(length: int, horizon: int) -> tuple[int, int]:
    """Where training and validation end: about 70% and 80%, with a whole horizon to backtest on."""
    if length < shortest_length(horizon):  # a short series among longer ones
        return length - length // 4 - length // 8, length - length // 4
    backtest = max(horizon, min(length // 5, max(_MOST_HELD_OUT, 4 * horizon)))
    validation = max(2, min((length - backtest - horizon) // 6, backtest // 2))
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

    @classmethod
    def of(
        cls, series: Series, targets: list[str] | None, horizon: int, width: int | None = None
    ) -> "Layout":
        names = list(series.values)
        if unknown := [t for t in targets or () if t not in names]:
            raise ValueError(
                f"there is no column of numbers {unknown[0]!r}; there are {names[:50]}"
            )
        aligned = len({series.last_step(n) for n in names}) == 1
        joint = aligned and len(names) <= MOST_CHANNELS and not width
        if targets and not joint and not width and len(set(targets)) < len(names):
            raise ValueError(
                f"covariates need at most {MOST_CHANNELS} series that all end at the same time"
            )
        longest = max(len(v) for v in series.values.values())
        stats = [
            _scaler(v, split(longest if joint else len(v), horizon)[0] - (longest - len(v)) * joint)
            for v in series.values.values()
        ]
        mean, scale = ([s[n] for s in stats] for n in (0, 1))
        return cls(names, list(dict.fromkeys(targets or names)), joint, mean, scale, 1, width or 1)

    def for_newer(self, series: Series, targets: list[str] | None = None) -> "Layout":
        """Joint series must all be there. Others may come and go; a new one is scaled by itself."""
        if self.joint:
            if absent := [name for name in self.names if name not in series.values]:
                raise ValueError(
                    f"the model needs the series {absent}; the data have {list(series.values)[:50]}"
                )
            if len({series.last_step(n) for n in self.names}) > 1:
                raise ValueError(
                    "the model forecasts its series together, so they must end at the same time"
                )
            return self
        known = dict(zip(self.names, zip(self.mean, self.scale, strict=True), strict=True))
        stats = [known.get(name) or _scaler(v, len(v)) for name, v in series.values.items()]
        names = list(series.values)
        return replace(
            self,
            names=names,
            targets=targets if targets and self.width > 1 else names,
            mean=[s[0] for s in stats],
            scale=[s[1] for s in stats],
        )


def _scaler(values: np.ndarray, training_rows: int) -> tuple[float, float]:
    """From the training rows, unless they show no spread."""
    for part in (values[: max(training_rows, 0)], values):
        seen = part[~np.isnan(part)]
        if len(seen) > 1 and np.ptp(seen) > 0:
            size = np.abs(seen).max()  # squares of huge values would overflow
            return float((seen / size).mean() * size), float((seen / size).std() * size)
    return float(seen[0]), 1.0


def _filled(block: np.ndarray, season: int) -> np.ndarray:
    """From the past alone: the last value over a short gap, and the last season over a long one."""
    if not np.isnan(block).any():
        return block
    frame = pd.DataFrame(block).ffill(limit=2)
    return frame.groupby(np.arange(len(frame)) % season).ffill().ffill().bfill().to_numpy()


class Place(NamedTuple):
    """Where one target lies in some windows."""

    name: str
    rows: slice
    channel: int
    steps: np.ndarray  # the first that each window forecasts
    mean: float
    scale: float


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
        self.horizon, self.layout = horizon, layout
        scaler = {
            n: (m, s) for n, m, s in zip(layout.names, layout.mean, layout.scale, strict=True)
        }
        wanted, padding = set(layout.targets), ((room, horizon), (0, 0))
        values, scored, steps, parts, ages = [], [], [], [], []
        for names in layout.blocks():
            length, last = max(len(series.values[n]) for n in names), series.last_step(names[0])
            block = np.full((length, len(names)), np.nan)
            for column, name in enumerate(names):
                block[-len(series.values[name]) :, column] = (
                    series.values[name] - scaler[name][0]
                ) / scaler[name][1]
            values.append(
                np.pad(
                    _filled(block, layout.season).clip(-1e15, 1e15).astype(np.float32),
                    padding,
                    "edge",
                )
            )
            scored.append(np.pad(~np.isnan(block) & [n in wanted for n in names], padding))
            steps.append(np.arange(last + 1 - length - room, last + 1 + horizon))
            ends = split(length, horizon)
            if backtest_after is not None:
                known = max(2, length - (last - backtest_after.get(names[0], last - length // 2)))
                ends = (known, known)
            parts.append(
                np.pad(Part.TRAIN + np.searchsorted(ends, np.arange(length), "right"), padding[0])
            )
            # Rows of history; from a third of the training part on, the padding counts too.
            ages.append(
                np.pad(np.arange(length) + room * (np.arange(length) >= ends[0] // 3), padding[0])
            )
        self.values = torch.from_numpy(np.concatenate(values).T.copy()).T
        self.scored = torch.from_numpy(np.concatenate(scored).T.copy()).T
        self.steps, self.parts, self.ages = (
            torch.from_numpy(np.concatenate(a)) for a in (steps, parts, ages)
        )
        self.ends = torch.tensor([len(v) for v in values]).cumsum(0) - horizon
        longest = max(range(len(values)), key=lambda n: len(values[n]))
        self.training_series = torch.from_numpy(values[longest][parts[longest] == Part.TRAIN])

    def windows(self, lookback: int, *parts: Part) -> Windows:
        """Those whose forecast begins in one of `parts`. Only observed targets in them are scored.

        A window needs a full look-back of real rows, or else a third of its training part.
        """
        inside = torch.isin(self.parts, torch.tensor(parts))
        scored = (self.scored.T & inside).T
        seen = torch.cat([torch.zeros(1, dtype=torch.int64), scored.any(1).cumsum(0)])
        origins = (inside & (self.ages >= lookback)).nonzero().squeeze(1)
        origins = origins[seen[origins + self.horizon] > seen[origins]]
        return Windows(self.values, origins, lookback, self.horizon, self.steps, scored)

    def task(self, lookback: int) -> Task:
        return Task(
            self.windows(lookback, Part.TRAIN),
            self.windows(lookback, Part.VALIDATION),
            self.training_series,
        )

    def latest(self, lookback: int) -> Windows:
        """The window at the end of each block."""
        return Windows(self.values, self.ends, lookback, self.horizon, self.steps)

    def backtest_starts(self) -> dict[str, int]:
        """For each series, its first step that neither training nor validation sees."""
        before = ((self.parts == Part.TRAIN) | (self.parts == Part.VALIDATION)).nonzero().squeeze(1)
        lasts = self.steps[before[torch.searchsorted(before, self.ends) - 1]].tolist()
        pairs = zip(self.layout.blocks(), lasts, strict=True)
        return {name: last + 1 for names, last in pairs for name in names}

    def places(self, windows: Windows) -> Iterator[Place]:
        layout, width, wanted = self.layout, self.values.shape[1], set(self.layout.targets)
        stops = [0, *torch.searchsorted(windows.origins, self.ends, right=True).tolist()]
        steps = self.steps[windows.origins].numpy()
        for n, name in enumerate(layout.names):
            rows = slice(*stops[n // width : n // width + 2])
            if name in wanted and rows.stop > rows.start:
                yield Place(name, rows, n % width, steps[rows], layout.mean[n], layout.scale[n])

    def by_series(self, values: Tensor) -> np.ndarray:
        """(blocks, ..., channels) as (series, ...), in the order of the layout's names."""
        return values.movedim(-1, 1).flatten(0, 1).double().cpu().numpy()


def panel_for(
    series: Series,
    layout: Layout,
    horizon: int,
    lookback: int,
    backtest_after: dict[str, int] | None = None,
) -> Panel:
    return Panel(series, layout, horizon, max(lookback, layout.season, SPREAD_ROWS), backtest_after)
