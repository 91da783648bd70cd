"""The papers' benchmark protocol: splits, scaling and scores."""

from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kanops.forecast.learning.fitting import Task, fit
from kanops.forecast.learning.presets import Preset, resolve
from kanops.forecast.learning.trainer import device_of
from kanops.forecast.learning.training import Session, score
from kanops.forecast.learning.windows import Windows
from kanops.forecast.papers import datasets, m4
from kanops.models.base import ForecastModel

_ETT_MONTH = {"ETTh": 30 * 24, "ETTm": 30 * 96}

# These are the papers' look-backs and shortest horizons.
_USUAL_SIZES = (96, 96)
_SIZES_BY_DATASET = {datasets.VOLATILITY: (84, 21), "ILI": (36, 24)}

# Of each M4 series, ten horizons are trained on, as in N-BEATS, and one more is held out.
_M4_HORIZONS = 11


@dataclass(frozen=True)
class Benchmark:
    task: Task
    test: Windows

    def scores(self, model: ForecastModel) -> dict[str, float]:
        return dict(zip(("mse", "mae"), score(model, self.test, "mse", "mae"), strict=True))


def split_rows(name: str, rows: int) -> tuple[int, int, int]:
    """Returns where training, validation and test end: 12/4/4 months for ETT, else 70/10/20%."""
    if month := _ETT_MONTH.get(name[:4]):
        return 12 * month, 16 * month, 20 * month
    return int(0.7 * rows), rows - int(0.2 * rows), rows


def long_term(
    values: np.ndarray, ends: tuple[int, int, int], lookback: int, horizon: int
) -> Benchmark:
    """Takes every window, at stride 1. Inputs reach back into the part before; targets never do."""
    parts = list(zip((lookback, *ends[:2]), ends, strict=True))
    room = min(end - first for first, end in parts)
    if horizon > room:
        raise ValueError(f"with look-back {lookback}, the horizon can be at most {max(room, 0)}")
    spread = values[: ends[0]].std(0)
    scaled = (values[: ends[2]] - values[: ends[0]].mean(0)) / np.where(spread > 0, spread, 1)
    series = torch.from_numpy(scaled.T.astype(np.float32, order="C")).T
    train, validation, test = (
        Windows(series, torch.arange(first, end - horizon + 1), lookback, horizon)
        for first, end in parts
    )
    return Benchmark(Task(train, validation, series[: ends[0]]), test)


@dataclass(frozen=True)
class M4Benchmark(Benchmark):
    history: list[np.ndarray]
    actual: np.ndarray
    units: np.ndarray
    period: int

    @torch.no_grad()
    def scores(self, model: ForecastModel) -> dict[str, float]:
        batches = (batch.to(device_of(model)) for batch in self.test.batches())
        forecast = torch.cat([model(b.x, b.start) for b in batches])[..., 0].cpu().numpy()
        return m4.scores(self.history, self.actual, forecast * self.units[:, None], self.period)


def competition(
    history: list[np.ndarray], actual: np.ndarray, lookback: int, period: int
) -> M4Benchmark:
    """The last horizon of each training series is held out to choose the epoch.

    Series lie end to end, each in units of its recent size, behind a look-back of its first value.
    """
    horizon = actual.shape[1]
    recent = [s[-_M4_HORIZONS * horizon - lookback :] for s in history]
    units = np.array([np.abs(s[:-horizon][-lookback:]).mean() or 1.0 for s in recent])
    padded = [
        np.pad(s / u, (lookback, horizon), "edge") for s, u in zip(recent, units, strict=True)
    ]
    ends = np.cumsum([len(p) for p in padded]) - horizon
    values = torch.from_numpy(np.concatenate(padded).astype(np.float32)).unsqueeze(1)
    origins = [
        np.arange(end - len(s) + min(lookback, len(s) // 3), end - horizon)
        for s, end in zip(recent, ends, strict=True)
    ]
    trainable = torch.ones_like(values, dtype=torch.bool)
    trainable[(ends[:, None] + np.arange(-horizon, horizon)).ravel()] = False
    test = Windows(values, torch.from_numpy(ends), lookback, horizon)
    train = replace(test, origins=torch.from_numpy(np.concatenate(origins)), scored=trainable)
    validation = replace(test, origins=test.origins - horizon)
    task = Task(train, validation, values[trainable[:, 0]])
    return M4Benchmark(task, test, history, actual, units, period)


@lru_cache(maxsize=1)
def _table(name: str, data_dir: Path | None) -> np.ndarray:
    if name == datasets.VOLATILITY:
        return datasets.load_volatility(data_dir)
    values = datasets.load(datasets.LONG_TERM[name], data_dir)
    if not np.isfinite(values).all():
        raise ValueError(f"this copy of {name} has empty cells; the published one has none")
    return values


def load_benchmark(
    name: str, horizon: int | None, lookback: int | None, data_dir: Path | None
) -> Benchmark:
    if name in datasets.M4:
        rules = datasets.M4[name]
        if horizon not in (None, rules.horizon):
            raise ValueError(f"the horizon of {name} is {rules.horizon}, not {horizon}")
        return competition(
            *datasets.load_m4(name, data_dir), lookback or 2 * rules.horizon, rules.period
        )
    usual_lookback, usual_horizon = _SIZES_BY_DATASET.get(name, _USUAL_SIZES)
    values = _table(name, data_dir)
    return long_term(
        values, split_rows(name, len(values)), lookback or usual_lookback, horizon or usual_horizon
    )


def preset_for(
    model: str, name: str, benchmark: Benchmark, given: dict[str, Any] | None = None
) -> Preset:
    by_season = name in datasets.M4 and model == "seasonal-naive"
    chosen = {"period": datasets.M4[name].period} if by_season else None
    return resolve(model, benchmark.test.values.shape[1], name, chosen, given)


def evaluate(
    benchmark: Benchmark, chosen: Preset, seed: int, session: Session, device: str = "cpu"
) -> dict[str, Any]:
    """Trains one model and scores it on every test window."""
    began = session.clock()
    fitted = fit(chosen, benchmark.task, seed, session, device)
    history = fitted.history
    recipe = {k: v for k, v in asdict(chosen.recipe).items() if v != float("inf")}
    return benchmark.scores(fitted.model) | {
        "windows": len(benchmark.test),
        "seconds": round(session.clock() - began, 1),
        "lookback": benchmark.test.lookback,
        "horizon": benchmark.test.horizon,
        "seed": seed,
        "validation": history.validation[history.best_epoch] if history.validation else None,
        "best_epoch": history.best_epoch,
        "capped": history.capped,
        "parameters": sum(p.numel() for p in fitted.model.parameters()),
        "settings": fitted.settings,
        "recipe": recipe,
    }
