"""From a preset and windows to a trained model."""

import inspect
import re
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kanops.forecast.learning.presets import Preset
from kanops.forecast.learning.training import History, Session, train
from kanops.forecast.learning.windows import Windows
from kanops.models.base import ForecastModel
from kanops.seeding import forked_generators

# A model's data-dependent start sees so many values (32 MB), and at least so many windows.
_SAMPLE_VALUES = 1 << 23
_LEAST_SAMPLE_WINDOWS = 8


@dataclass(frozen=True)
class Task:
    train: Windows
    validation: Windows | None
    series: Tensor  # (time, channels) training values in time order, to read settings from


@dataclass(frozen=True)
class Fitted:
    model: ForecastModel
    settings: dict[str, Any]  # every constructor argument after the three sizes
    history: History


def complete_settings(preset: Preset, series: Tensor, lookback: int) -> dict[str, Any]:
    parameters = list(inspect.signature(preset.model).parameters.values())[3:]
    defaults = {p.name: p.default for p in parameters}
    if unknown := set(preset.settings) - set(defaults):
        raise ValueError(
            f"{preset.model.__name__} has no setting {', '.join(sorted(unknown))}; "
            f"it has {', '.join(defaults) or 'none'}"
        )
    return defaults | preset.model.settings_from(series, lookback) | preset.settings


def usable_device(name: str) -> torch.device:
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"device must be cpu, cuda or cuda:N; got {name!r}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device is {name!r}, but torch sees {torch.cuda.device_count()} GPUs; use cpu"
        )
    return device


def fit(preset: Preset, task: Task, seed: int, session: Session, device: str = "cpu") -> Fitted:
    """Builds the model and trains it. It leaves the caller's random state as it was."""
    windows = task.train
    target = usable_device(device)
    channels = windows.values.shape[1]
    settings = complete_settings(preset, task.series, windows.lookback)
    with forked_generators([target], seed), torch.enable_grad():
        model = preset.model(windows.lookback, windows.horizon, channels, **settings).float()
        window_values = (windows.lookback + windows.horizon) * channels
        sample = windows.thinned(max(_LEAST_SAMPLE_WINDOWS, _SAMPLE_VALUES // window_values))[:]
        # A filled target is no evidence, so the start sees it as "not a number".
        y = sample.y if sample.scored is None else sample.y.masked_fill(~sample.scored, torch.nan)
        model.initialize(sample.x, y, sample.start)
        del sample, y
        history = train(model.to(target), windows, task.validation, preset.recipe, seed, session)
    return Fitted(model.eval(), settings, history)
