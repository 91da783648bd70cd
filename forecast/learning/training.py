"""The one training loop: early stopping, pruning, grid updates and checkpoints."""

import copy
import math
import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from kanops.forecast.files import atomically
from kanops.forecast.learning.distributed import broadcast, is_main_process
from kanops.forecast.learning.losses import LOSSES
from kanops.forecast.learning.recipe import Recipe
from kanops.forecast.learning.trainer import TRAINERS, Trainer, device_of
from kanops.forecast.learning.windows import Windows
from kanops.interpret.pruning import prune
from kanops.interpret.tracing import update_grids
from kanops.models.base import ForecastModel

_LEAST_VALIDATION_WINDOWS = 64  # However many channels they have, fewer would be too few times.


@dataclass
class History:
    validation: list[float] = field(default_factory=list)  # the first is before training
    best_epoch: int = 0
    capped: bool = False
    snapshots: list[dict[str, Tensor]] = field(default_factory=list)


@dataclass(frozen=True)
class Session:
    """How a run is watched and kept. None of it changes the result, short of the time cap."""

    progress: bool = False
    checkpoint: Path | None = None
    snapshots: bool = False
    clock: Callable[[], float] = time.perf_counter


@torch.no_grad()
def score(model: ForecastModel, windows: Windows, *losses: str) -> list[float]:
    """Returns each loss as one flat mean over windows, steps and channels."""
    model.eval()
    device = device_of(model)
    totals = [0.0] * len(losses)
    count = 0
    for batch in windows.batches():
        batch = batch.to(device)
        forecast = model(batch.x, batch.start)
        size = batch.target_count()
        for n, name in enumerate(losses):
            totals[n] += size * float(LOSSES[name](forecast, batch))
        count += size
    return [total / max(count, 1) for total in totals]


def _read_checkpoint(path: Path, fingerprint: str) -> dict[str, Any] | None:
    if not path.exists():
        return None
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a checkpoint; delete it to train afresh") from error
    if isinstance(saved, dict) and saved.get("fingerprint") == fingerprint:
        return saved
    print(f"{path} is from other data or settings; training afresh", file=sys.stderr)
    return None


class _Loop:
    """Epoch 0 only scores the model as it starts."""

    def __init__(
        self, trainer: Trainer, validation: Windows | None, session: Session, began: float
    ) -> None:
        self.trainer = trainer
        self.recipe = trainer.recipe
        self.validation = validation
        self.session = session
        self.began = began
        self.history = History()
        self.best = copy.deepcopy(trainer.model.state_dict())
        if session.checkpoint is not None:
            self.fingerprint = f"{trainer.fingerprint()} {session.snapshots}"
            self._resume(session.checkpoint)

    def _resume(self, path: Path) -> None:
        saved = _read_checkpoint(path, self.fingerprint)
        if saved is None:
            return
        for name, part in self.trainer.stateful_parts().items():
            part.load_state_dict(saved[name])
        self.best = saved["best"]
        self.history = History(**saved["history"])
        if self.session.progress:
            print(f"resuming after epoch {len(self.history.validation) - 1}", file=sys.stderr)

    def _save(self, path: Path) -> None:
        saved = {name: part.state_dict() for name, part in self.trainer.stateful_parts().items()}
        saved |= {"best": self.best, "history": vars(self.history), "fingerprint": self.fingerprint}
        with atomically(path) as partial_path:
            torch.save(saved, partial_path)

    def run(self) -> None:
        first = len(self.history.validation)
        is_shown = self.session.progress and is_main_process()
        with tqdm(
            total=self.recipe.epochs * self.trainer.steps,
            initial=max(first - 1, 0) * self.trainer.steps,
            disable=None if is_shown else True,  # With None, it shows only on a terminal.
            leave=False,
        ) as bar:
            for epoch in range(first, self.recipe.epochs + 1):
                if self.history.capped or self._is_out_of_patience(epoch):
                    break
                if epoch > 0:
                    self._train_epoch(epoch, bar)
                self._record_epoch(epoch, bar)
                if self.session.checkpoint is not None and is_main_process():
                    self._save(self.session.checkpoint)

    def _is_out_of_patience(self, epoch: int) -> bool:
        """Epochs of warm-up do not count, and a run that prunes goes on to its end."""
        waiting_since = max(self.history.best_epoch, math.ceil(self.recipe.warmup_epochs) - 1)
        return not self.recipe.prune_below and epoch - 1 - waiting_since >= self.recipe.patience

    def _train_epoch(self, epoch: int, bar: tqdm) -> None:
        if self.recipe.prunes_before(epoch):
            self.trainer.model.load_state_dict(self.best)
            self.trainer.modify_model(partial(prune, threshold=self.recipe.prune_below))
        elif self.recipe.moves_grids_before(epoch):
            self.trainer.modify_model(update_grids)
        self.trainer.run_epoch(epoch, bar)

    def _record_epoch(self, epoch: int, bar: tqdm) -> None:
        history, average = self.history, self.trainer.average
        loss = score(average, self.validation, self.recipe.criterion)[0] if self.validation else 0.0
        loss, seconds = broadcast(loss, self.session.clock() - self.began)
        history.validation.append(loss)
        history.capped = seconds > self.recipe.max_seconds and epoch < self.recipe.epochs
        # What came before pruning is no longer a candidate.
        has_no_rival = not self.validation or epoch == 0 or self.recipe.prunes_before(epoch)
        if has_no_rival or loss < history.validation[history.best_epoch]:
            history.best_epoch = epoch
            self.best = copy.deepcopy(average.state_dict())
        if self.session.snapshots:
            history.snapshots.append(copy.deepcopy(average.state_dict()))
        status = f"epoch {epoch}, validation {loss:.4f}" if self.validation else f"epoch {epoch}"
        bar.set_postfix_str(status)


def train(
    model: ForecastModel,
    windows: Windows,
    validation: Windows | None,
    recipe: Recipe,
    seed: int = 0,
    session: Session = Session(),
) -> History:
    """Leaves `model` in eval mode, at its best epoch on `validation` or else at its last."""
    if not any(p.requires_grad for p in model.parameters()):
        return History()
    began = session.clock()
    trainer = TRAINERS[recipe.optimizer](model, windows, recipe, seed)
    if validation is not None:
        most = max(_LEAST_VALIDATION_WINDOWS, recipe.validation_rows // model.channels)
        validation = validation.thinned(most)
    loop = _Loop(trainer, validation, session, began)
    loop.run()
    model.load_state_dict(loop.best)
    model.eval()
    return loop.history
