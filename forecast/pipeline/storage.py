"""A fitted forecaster, and its safetensors file. docs/forecasting.md has the format."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from kanops.forecast.files import atomically
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.pipeline.conformal_intervals import LEVELS, Calibration
from kanops.forecast.pipeline.ensemble import Mix
from kanops.forecast.pipeline.panel import Layout
from kanops.forecast.pipeline.preparation import Preparation
from kanops.forecast.reading.options import MOST_VALUES, ReadOptions
from kanops.forecast.reading.series import Series
from kanops.forecast.reading.timeline import Timeline
from kanops.models.base import ForecastModel
from kanops.torch_private import tree_leaves

FORMAT = 3
_HARMLESS_SIZE = 10_000  # Whatever a file's tensors are, it may name a size up to this.


@dataclass
class State:
    name: str  # of the preset in use
    network: ForecastModel
    settings: dict[str, Any]
    layout: Layout
    history: Series  # the recent past, to forecast and explain from
    calibration: Calibration
    backtest: list[dict[str, Any]]
    verdict: str
    validation: list[float]
    snapshots: list[dict[str, Tensor]]
    # Format 1 has none of these.
    preparation: Preparation | None = None
    mix: Mix | None = None
    bounds: tuple[float | None, float | None] | None = None
    signed: tuple[str, ...] = ()  # the targets that have been negative


def write(path: Path, state: State, arguments: dict[str, Any]) -> None:
    network, history = state.network, state.history
    tensors = {f"network.{key}": value for key, value in network.state_dict().items()}
    tensors |= {f"calibration.{key}": value for key, value in vars(state.calibration).items()}
    for epoch, snapshot in enumerate(state.snapshots):
        tensors |= {f"snapshot.{epoch}.{key}": value for key, value in snapshot.items()}
    tensors["history"] = torch.from_numpy(np.concatenate(list(history.values.values())))
    description = {
        "arguments": arguments,
        "sizes": [network.lookback, network.horizon, network.channels],
        "layout": asdict(state.layout),
        "timeline": asdict(history.timeline),
        "series": [
            [name, history.ids[name], history.first_steps[name], len(v)]
            for name, v in history.values.items()
        ],
        "notes": history.notes,
        "snapshots": len(state.snapshots),
        "columns": history.columns,
        "reading": history.options and asdict(history.options),
        "preparation": state.preparation and asdict(state.preparation),
        "mix": state.mix and asdict(state.mix),
        **{
            key: getattr(state, key)
            for key in ("name", "settings", "backtest", "verdict", "validation", "bounds", "signed")
        },
    }
    metadata = {"kanops_format": str(FORMAT), "kanops": json.dumps(description, default=_to_json)}
    packed = {
        key: t.detach().cpu().clone(memory_format=torch.contiguous_format)
        for key, t in tensors.items()
    }
    with atomically(path) as partial:
        partial.write_bytes(save(packed, metadata))


def _to_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _select_prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): t for key, t in tensors.items() if key.startswith(prefix)}


def read(path: Path) -> tuple[State, dict[str, Any]]:
    """Returns the state, and the arguments of its Forecaster."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a safetensors file ({error})") from error
    version = metadata.get("kanops_format", "")
    if not version.isdigit():
        raise ValueError(f"{path} was not saved by a kanops Forecaster")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this kanops reads up to {FORMAT}; upgrade kanops"
        )
    try:
        saved = json.loads(metadata["kanops"])
        return _restore(saved, tensors), saved["arguments"]
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _check_sizes(saved: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Checks the sizes that a file names, before anything is allocated from them."""
    lookback, horizon, channels = saved["sizes"]
    layout = Layout(**saved["layout"])
    stored = tuple(tensors["calibration.quantiles"].shape)
    if stored != (len(LEVELS), horizon, channels) or saved["arguments"]["horizon"] != horizon:
        raise ValueError(f"its horizon and channels disagree with its tensors' {stored[1:]}")
    names = len(layout.names)
    if not (names == len(layout.mean) == len(layout.scale) and len(layout.blocks()[0]) == channels):
        raise ValueError("its series disagree with its scaler or its channels")
    most = max(max(max(t.shape, default=1) for t in tensors.values()), _HARMLESS_SIZE)
    # No tensor need be as long as a cycle of the calendar, such as a day of seconds.
    longest_cycle = min(max([most, *Timeline(**saved["timeline"]).seasons]), MOST_VALUES)
    numbers = [lookback, saved["snapshots"], *tree_leaves(saved["settings"])]
    if layout.season > longest_cycle or any(isinstance(n, int) and n > most for n in numbers):
        raise ValueError("it names a size beyond any of its tensors'")


def _restore(saved: dict[str, Any], tensors: dict[str, Tensor]) -> State:
    _check_sizes(saved, tensors)
    with torch.random.fork_rng([]):
        network = PRESETS[saved["name"]].model(*saved["sizes"], **saved["settings"]).float().eval()
    network.load_state_dict(_select_prefixed("network.", tensors))
    options = saved.get("reading") and ReadOptions(**saved["reading"])
    timeline = Timeline(**saved["timeline"])
    history = Series(timeline, {}, {}, {}, saved["notes"], saved.get("columns"), options)
    pieces = tensors["history"].split([length for *_, length in saved["series"]])
    for (name, label, first, _), values in zip(saved["series"], pieces, strict=True):
        history.values[name] = values.numpy()
        history.ids[name] = label
        history.first_steps[name] = first
    return State(
        network=network,
        layout=Layout(**saved["layout"]),
        history=history,
        preparation=saved.get("preparation") and Preparation.from_dict(saved["preparation"]),
        mix=saved.get("mix") and Mix.from_dict(saved["mix"]),
        bounds=saved.get("bounds"),
        signed=tuple(saved.get("signed", ())),
        calibration=Calibration(**_select_prefixed("calibration.", tensors)),
        snapshots=[
            _select_prefixed(f"snapshot.{epoch}.", tensors) for epoch in range(saved["snapshots"])
        ],
        **{key: saved[key] for key in ("name", "settings", "backtest", "verdict", "validation")},
    )
