"""Training windows as views of one series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

_GOLDEN_RATIO = 0.6180339887498949
_SERIES_PER_BATCH = 2048  # So many keep the kernels busy, and a forward pass within cache.


class Batch(NamedTuple):
    x: Tensor  # (batch, lookback, channels)
    y: Tensor  # (batch, horizon, channels)
    start: Tensor  # (batch,) the step number of each window's first point
    scored: Tensor | None  # like y: False where a target was filled in, or is a covariate

    def target_count(self) -> int:
        return self.y.numel() if self.scored is None else int(self.scored.sum())

    def to(self, device: torch.device) -> "Batch":
        scored = None if self.scored is None else self.scored.to(device)
        return Batch(self.x.to(device), self.y.to(device), self.start.to(device), scored)


@dataclass(frozen=True)
class Windows:
    """The windows whose forecasts begin at the rows in `origins`. Only a batch is ever copied."""

    values: Tensor  # (time, channels); several series may lie end to end
    origins: Tensor
    lookback: int
    horizon: int
    steps: Tensor | None = None  # (time,) step numbers, if they are not the row numbers
    scored: Tensor | None = None  # like values

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Tensor | slice) -> Batch:
        origins = self.origins[which]
        first = origins - self.lookback
        return Batch(
            _take(self.values, first, self.lookback),
            _take(self.values, origins, self.horizon),
            first if self.steps is None else self.steps[first],
            None if self.scored is None else _take(self.scored, origins, self.horizon),
        )

    def thinned(self, most: int) -> "Windows":
        """Returns at most `most` of the windows, spread over all of them.

        It takes golden-ratio steps, because an even stride can land on one hour of every day.
        """
        if len(self) <= most:
            return self
        places = torch.arange(most, dtype=torch.float64) * _GOLDEN_RATIO % 1
        return replace(self, origins=self.origins[(places * len(self)).long().unique()])

    def batches(self) -> Iterator[Batch]:
        """Yields all windows in order, a few thousand series at a time."""
        size = max(1, _SERIES_PER_BATCH // self.values.shape[1])
        return (self[start : start + size] for start in range(0, len(self), size))


def _take(values: Tensor, first: Tensor, length: int) -> Tensor:
    # Time is innermost in the copy, as it is inside the models.
    return values.unfold(0, length, 1).index_select(0, first).mT
