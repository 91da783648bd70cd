"""One epoch at a time: the optimiser, the running average of the weights, and DDP."""

import copy
import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn
from tqdm import tqdm

from kanops.forecast.learning.distributed import rank_and_size
from kanops.forecast.learning.losses import LOSSES
from kanops.forecast.learning.recipe import Recipe, rate_factor
from kanops.forecast.learning.windows import Batch, Windows
from kanops.models.base import ForecastModel
from kanops.seeding import devices_of, seed_generators
from kanops.torch_private import is_batch_norm, lerp_each_

_ADAM_BETAS = (0.9, 0.95)  # Runs are short, so the second moment must forget quickly.
_LBFGS_HISTORY = 10
_LARGEST_GRADIENT_NORM = 5.0  # Only a batch with a wild window comes near it.
_AVERAGING_WARMUP_STEPS = 9  # The average soon forgets the random start.
_SAMPLE_WINDOWS = 512  # So many show where to prune, and where to put the knots.

# These keep the seeds of different runs, epochs and ranks apart.
_SEEDS_PER_RUN = 100_003
_SEEDS_PER_RANK = 1 << 40


def device_of(model: nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


class _Objective(nn.Module):
    """The whole loss as one forward pass, so that DDP sees every use of a parameter."""

    def __init__(self, model: ForecastModel, loss: str) -> None:
        super().__init__()
        self.model = model
        self.loss = LOSSES[loss]

    def forward(self, batch: Batch, weight: float) -> Tensor:
        return weight * self.loss(self.model(batch.x, batch.start), batch) + self.model.penalty()


class Trainer:
    """Subclasses give the optimiser and the epoch."""

    def __init__(self, model: ForecastModel, windows: Windows, recipe: Recipe, seed: int) -> None:
        self.model = model
        self.windows = windows
        self.recipe = recipe
        self.seed = seed
        self.device = device_of(model)
        self.rank, self.ranks = rank_and_size()
        self.batch = min(recipe.batch, len(windows))
        self.steps = min(recipe.steps_per_epoch, len(windows) // self.batch)
        self.average = copy.deepcopy(model) if recipe.averaging else model
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self.optimizer = self.new_optimizer()
        self.objective: nn.Module = _Objective(model, recipe.loss)

    def new_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def run_epoch(self, number: int, bar: tqdm) -> None:
        raise NotImplementedError

    def backward(self, batch: Batch, weight: float = 1.0) -> Tensor:
        self.optimizer.zero_grad()
        loss = self.objective(batch, weight)
        loss.backward()
        return loss.detach()

    def modify_model(self, change: Callable[[nn.Module, Any], object]) -> None:
        """Changes the model on a sample of windows, and starts the optimiser afresh."""
        sample = self.windows.thinned(_SAMPLE_WINDOWS)[:].to(self.device)
        change(self.model, (sample.x, sample.start))
        self.average.load_state_dict(self.model.state_dict())
        self.optimizer = self.new_optimizer()

    def stateful_parts(self) -> dict[str, Any]:
        """Returns all that a checkpoint has to hold the `state_dict` of."""
        return {"model": self.model, "average": self.average, "optimizer": self.optimizer}

    def fingerprint(self) -> str:
        """Is equal for runs that have the same data, start and settings."""
        digest = hashlib.sha256(repr((self.recipe, self.seed, self.ranks)).encode())
        windows = self.windows
        data = (windows.values, windows.origins, windows.scored, windows.steps)
        for tensor in (*data, *self.model.state_dict().values()):
            if tensor is not None:
                digest.update(tensor.cpu().numpy().tobytes())
        return digest.hexdigest()


class LBFGSTrainer(Trainer):
    """Every rank takes the whole batch, since the line search needs one loss on all of them."""

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            self.parameters, history_size=_LBFGS_HISTORY, line_search_fn="strong_wolfe"
        )

    def run_epoch(self, number: int, bar: tqdm) -> None:
        self.model.train()
        batch = self.windows.thinned(self.batch)[:].to(self.device)
        self.optimizer.step(lambda: self.backward(batch))  # type: ignore[arg-type,return-value]
        bar.update(self.steps)


class AdamWTrainer(Trainer):
    def __init__(self, model: ForecastModel, windows: Windows, recipe: Recipe, seed: int) -> None:
        super().__init__(model, windows, recipe, seed)
        # Shards under two rows would break BatchNorm.
        self.is_sharded = self.ranks > 1 and self.batch >= 2 * self.ranks
        if self.is_sharded:
            self.objective = nn.parallel.DistributedDataParallel(
                self.objective, broadcast_buffers=False
            )

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.parameters,
            lr=self.recipe.rate,
            betas=_ADAM_BETAS,
            weight_decay=self.recipe.weight_decay,
            fused=True,
        )

    def run_epoch(self, number: int, bar: tqdm) -> None:
        """An epoch is seeded by its number, so that a resumed run repeats it exactly."""
        self.model.train()
        seed = self.seed * _SEEDS_PER_RUN + number
        seed_generators(seed, devices_of(self.model))
        order = torch.randperm(len(self.windows))[: self.steps * self.batch].view(self.steps, -1)
        if self.is_sharded:
            seed_generators(seed + self.rank * _SEEDS_PER_RANK, devices_of(self.model))
        averaged = [t for t in self.average.state_dict().values() if t.is_floating_point()]
        current = [t for t in self.model.state_dict().values() if t.is_floating_point()]
        for step, which in enumerate(order, start=(number - 1) * self.steps + 1):
            rate = self.recipe.rate * rate_factor(self.recipe, step / self.steps)
            self.optimizer.param_groups[0]["lr"] = rate
            self.backward(*self._take_shard(which))
            nn.utils.clip_grad_norm_(self.parameters, _LARGEST_GRADIENT_NORM, foreach=True)
            self.optimizer.step()
            if self.recipe.averaging:
                decay = min(self.recipe.averaging, step / (step + _AVERAGING_WARMUP_STEPS))
                lerp_each_(averaged, current, 1 - decay)
            bar.update()
        if self.is_sharded:
            self._average_batch_norms()

    def _take_shard(self, which: Tensor) -> tuple[Batch, float]:
        """Returns this rank's part of a batch, and a weight that makes the ranks' mean right."""
        whole = self.windows[which]
        if not self.is_sharded:
            return whole.to(self.device), 1.0
        own = self.windows[which[self.rank :: self.ranks]]
        return own.to(self.device), self.ranks * own.target_count() / max(whole.target_count(), 1)

    def _average_batch_norms(self) -> None:
        """Each rank's BatchNorm has seen only its own rows."""
        modules = dict.fromkeys([*self.model.modules(), *self.average.modules()])
        for norm in filter(is_batch_norm, modules):
            for statistic in norm.buffers():
                if statistic.is_floating_point():
                    distributed.all_reduce(statistic.div_(self.ranks))


TRAINERS = {"adamw": AdamWTrainer, "lbfgs": LBFGSTrainer}
