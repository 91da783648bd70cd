"""The one training loop: warm-up, weight averaging, early stopping, checkpoints and DDP."""

import copy
import functools
import hashlib
import math
import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from kanops.forecast.files import atomically
from kanops.forecast.learning.losses import LOSSES
from kanops.forecast.learning.windows import Batch, Windows
from kanops.interpret.pruning import prune
from kanops.interpret.tracing import update_grids
from kanops.models.base import ForecastModel
from kanops.nn.base import whole_number
from kanops.torch_private import is_batch_norm, lerp_each_


@dataclass(frozen=True)
class Recipe:
    rate: float = 1e-3
    batch: int = 64
    epochs: int = 10
    steps_per_epoch: int = 132  # at most: an epoch on a long series is a random part of it
    warmup_epochs: float = 0.5
    schedule: str = "cosine"  # or "halve", after each epoch
    weight_decay: float = 1e-5
    patience: int = 3
    loss: str = "mse_and_mae"
    criterion: str = "mse"  # chooses the epoch, on validation data
    averaging: float = 0.99  # decay of the running average of the weights; 0 for none
    validation_rows: int = 7000  # windows times channels
    optimizer: str = "adamw"  # or "lbfgs", on all the windows, up to `batch`
    prune_below: float = 0.0  # if set, prunes edges half-way and trains on
    max_seconds: float = math.inf
    grid_epochs: int = 0  # if set, spline grids move to the data this often, in the first half

    def __post_init__(self) -> None:
        for name in ("batch", "steps_per_epoch", "patience", "validation_rows"):
            whole_number(name, getattr(self, name))
        for name in ("epochs", "grid_epochs"):
            whole_number(name, getattr(self, name), least=0)
        choices = {"schedule": ("cosine", "halve"), "optimizer": ("adamw", "lbfgs")}
        for name, allowed in (
            choices | dict.fromkeys(("loss", "criterion"), tuple(LOSSES))
        ).items():
            if getattr(self, name) not in allowed:
                raise ValueError(
                    f"{name} must be one of {', '.join(allowed)}; got {getattr(self, name)!r}"
                )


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


def rank_and_size() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def agree(*values: float) -> list[float]:
    """The first rank's values, so that all ranks decide alike."""
    shared = list(values)
    if rank_and_size()[1] > 1:
        distributed.broadcast_object_list(shared)
    return shared


def device_of(model: nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


@torch.no_grad()
def score(model: ForecastModel, windows: Windows, *losses: str) -> list[float]:
    """Each loss as one flat mean over windows, steps and channels."""
    model.eval()
    device, totals, count = device_of(model), [0.0] * len(losses), 0
    for batch in windows.batches():
        batch = batch.to(device)
        forecast = model(batch.x, batch.start)
        size = batch.targets()
        totals = [
            t + size * float(LOSSES[n](forecast, batch))
            for t, n in zip(totals, losses, strict=True)
        ]
        count += size
    return [total / max(count, 1) for total in totals]


def rate_factor(recipe: Recipe, epoch: float) -> float:
    if epoch < recipe.warmup_epochs:
        return epoch / recipe.warmup_epochs
    if recipe.schedule == "halve":
        return 0.5 ** (math.ceil(epoch) - 1)
    done = (epoch - recipe.warmup_epochs) / max(recipe.epochs - recipe.warmup_epochs, 1e-9)
    return 0.02 + 0.98 * (1 + math.cos(math.pi * done)) / 2


class _Objective(nn.Module):
    """The whole loss as one forward pass, so that DDP sees every use of a parameter."""

    def __init__(self, model: ForecastModel, loss: str) -> None:
        super().__init__()
        self.model, self.loss = model, LOSSES[loss]

    def forward(self, batch: Batch, weight: float) -> Tensor:
        return weight * self.loss(self.model(batch.x, batch.start), batch) + self.model.penalty()


class _Run:
    def __init__(self, model: ForecastModel, windows: Windows, recipe: Recipe, seed: int) -> None:
        self.model, self.windows, self.recipe, self.seed = model, windows, recipe, seed
        self.device = device_of(model)
        self.batch = min(recipe.batch, len(windows))
        self.steps = min(recipe.steps_per_epoch, len(windows) // self.batch)
        self.average = copy.deepcopy(model) if recipe.averaging else model
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self.optimizer = self.new_optimizer()
        self.objective: nn.Module = _Objective(model, recipe.loss)
        self.rank, self.ranks = rank_and_size()
        # Shards under two rows would break BatchNorm, and LBFGS needs one loss on every rank.
        self.sharded = (
            self.ranks > 1 and self.batch >= 2 * self.ranks and recipe.optimizer != "lbfgs"
        )
        if self.sharded:
            self.objective = nn.parallel.DistributedDataParallel(
                self.objective, broadcast_buffers=False
            )

    def new_optimizer(self) -> torch.optim.Optimizer:
        recipe = self.recipe
        if recipe.optimizer == "lbfgs":
            return torch.optim.LBFGS(
                self.parameters, history_size=10, line_search_fn="strong_wolfe"
            )
        return torch.optim.AdamW(
            self.parameters, recipe.rate, (0.9, 0.95), weight_decay=recipe.weight_decay, fused=True
        )

    def gradient(self, batch: Batch, weight: float = 1.0) -> Tensor:
        self.optimizer.zero_grad()
        loss = self.objective(batch, weight)
        loss.backward()
        return loss.detach()

    def share(self, which: Tensor) -> tuple[Batch, float]:
        """This rank's part of a batch, and the weight that makes the ranks' mean the whole's."""
        whole = self.windows[which]
        if not self.sharded:
            return whole.to(self.device), 1.0
        mine = self.windows[which[self.rank :: self.ranks]]
        return mine.to(self.device), self.ranks * mine.targets() / max(whole.targets(), 1)

    def epoch(self, number: int, bar: tqdm) -> None:
        """Seeded by its number, so that a resumed run repeats it exactly."""
        self.model.train()
        if self.recipe.optimizer == "lbfgs":
            batch = self.windows.thinned(self.batch)[:].to(self.device)
            self.optimizer.step(lambda: self.gradient(batch))  # type: ignore[arg-type,return-value]
            bar.update(self.steps)
            return
        torch.manual_seed(self.seed * 100_003 + number)
        order = torch.randperm(len(self.windows))[: self.steps * self.batch].view(self.steps, -1)
        if self.sharded:
            torch.manual_seed(torch.initial_seed() + (self.rank << 40))
        averaged, current = (list(m.state_dict().values()) for m in (self.average, self.model))
        floats = [n for n, t in enumerate(current) if t.is_floating_point()]
        averaged, current = [averaged[n] for n in floats], [current[n] for n in floats]
        for step, which in enumerate(order, start=(number - 1) * self.steps + 1):
            self.optimizer.param_groups[0]["lr"] = self.recipe.rate * rate_factor(
                self.recipe, step / self.steps
            )
            self.gradient(*self.share(which))
            nn.utils.clip_grad_norm_(self.parameters, 5.0, foreach=True)
            self.optimizer.step()
            if self.recipe.averaging:
                decay = min(self.recipe.averaging, step / (step + 9))
                lerp_each_(averaged, current, 1 - decay)
            bar.update()
        if self.sharded:
            self.share_statistics()

    def share_statistics(self) -> None:
        """Each rank's BatchNorm has seen only its own rows."""
        modules = dict.fromkeys([*self.model.modules(), *self.average.modules()])
        for norm in filter(is_batch_norm, modules):
            for statistic in norm.buffers():
                if statistic.is_floating_point():
                    distributed.all_reduce(statistic.div_(self.ranks))

    def rework(self, change: Callable[[nn.Module, Any], object]) -> None:
        """Changes the model on a sample of windows, and starts the optimiser afresh."""
        sample = self.windows.thinned(512)[:].to(self.device)
        change(self.model, (sample.x, sample.start))
        self.average.load_state_dict(self.model.state_dict())
        self.optimizer = self.new_optimizer()

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.recipe, self.seed, self.ranks)).encode())
        windows = self.windows
        for tensor in (
            windows.values,
            windows.origins,
            windows.scored,
            windows.steps,
            *self.model.state_dict().values(),
        ):
            if tensor is not None:
                digest.update(tensor.cpu().numpy().tobytes())
        return digest.hexdigest()


def _read_checkpoint(path: Path | None, fingerprint: str) -> dict[str, Any] | None:
    if path is None or not path.exists():
        return None
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a checkpoint; delete it to train afresh") from error
    if isinstance(saved, dict) and saved.get("fingerprint") == fingerprint:
        return saved
    print(f"{path} is from other data or settings; training afresh", file=sys.stderr)
    return None


def train(
    model: ForecastModel,
    windows: Windows,
    validation: Windows | None,
    recipe: Recipe,
    seed: int = 0,
    session: Session = Session(),
) -> History:
    """Leaves `model` in eval mode, at its best epoch on `validation` or else at its last."""
    history = History()
    if not any(p.requires_grad for p in model.parameters()):
        return history
    began = session.clock()
    run = _Run(model, windows, recipe, seed)
    validation = validation and validation.thinned(
        max(64, recipe.validation_rows // model.channels)
    )
    fingerprint = f"{run.fingerprint()} {session.snapshots}" if session.checkpoint else ""
    best = copy.deepcopy(model.state_dict())
    if saved := _read_checkpoint(session.checkpoint, fingerprint):
        model.load_state_dict(saved["model"])
        run.average.load_state_dict(saved["average"])
        run.optimizer.load_state_dict(saved["optimizer"])
        best, history = saved["best"], History(**saved["history"])
        if session.progress:
            print(f"resuming after epoch {len(history.validation) - 1}", file=sys.stderr)

    first = len(history.validation)
    prune_at = recipe.epochs // 2 + 1 if recipe.prune_below else 0
    hidden = not session.progress or run.rank > 0
    with tqdm(
        total=recipe.epochs * run.steps,
        initial=max(first - 1, 0) * run.steps,
        disable=hidden or None,
        leave=False,
    ) as bar:
        for epoch in range(first, recipe.epochs + 1):
            waited = epoch - 1 - max(history.best_epoch, math.ceil(recipe.warmup_epochs) - 1)
            if history.capped or (waited >= recipe.patience and not prune_at):
                break
            if epoch and epoch == prune_at:
                model.load_state_dict(best)
                run.rework(functools.partial(prune, threshold=recipe.prune_below))
            elif recipe.grid_epochs and epoch - 1 in range(
                0, recipe.epochs // 2, recipe.grid_epochs
            ):
                run.rework(update_grids)
            if epoch:
                run.epoch(epoch, bar)
            (loss,) = score(run.average, validation, recipe.criterion) if validation else (0.0,)
            loss, seconds = agree(loss, session.clock() - began)
            history.validation.append(loss)
            history.capped = seconds > recipe.max_seconds and epoch < recipe.epochs
            if (
                not validation
                or epoch in (0, prune_at)
                or loss < history.validation[history.best_epoch]
            ):
                history.best_epoch, best = epoch, copy.deepcopy(run.average.state_dict())
            bar.set_postfix_str(
                f"epoch {epoch}, validation {loss:.4f}" if validation else f"epoch {epoch}"
            )
            if session.snapshots:
                history.snapshots.append(copy.deepcopy(run.average.state_dict()))
            if session.checkpoint and run.rank == 0:
                states = {"model": model, "average": run.average, "optimizer": run.optimizer}
                saved = {name: part.state_dict() for name, part in states.items()}  # type: ignore[attr-defined]
                saved |= {"best": best, "history": vars(history), "fingerprint": fingerprint}
                with atomically(session.checkpoint) as partial:
                    torch.save(saved, partial)
    model.load_state_dict(best)
    model.eval()
    return history
