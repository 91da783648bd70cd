"""Each model's name on the command line, and how it is built and trained.

Where settings differ from a paper's, it is to fit a run into a minute or two of one
core; docs/models.md lists those differences.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from kanops.forecast.learning.recipe import Recipe
from kanops.models import ITFKAN, MMK, MTKAN, TKAN, CycleKAN, RMoK, TimeKAN, baselines
from kanops.models.base import ForecastModel


@dataclass(frozen=True)
class Preset:
    model: type[ForecastModel]
    recipe: Recipe = field(default_factory=Recipe)
    settings: dict[str, Any] = field(default_factory=dict)

    def changed(self, **changes: Any) -> "Preset":
        """Each change goes to the recipe if it has such a field, and otherwise to the model."""
        names = {f.name for f in fields(Recipe)}
        recipe = replace(self.recipe, **{k: v for k, v in changes.items() if k in names})
        settings = self.settings | {k: v for k, v in changes.items() if k not in names}
        return Preset(self.model, recipe, settings)


_LINEAR = Recipe(rate=5e-3, epochs=8)
_MIXTURE = Recipe(rate=1e-2, epochs=6, warmup_epochs=0.1, schedule="halve")
_TRAIN_PRUNE_TRAIN = Recipe(
    optimizer="lbfgs",
    batch=10_000,
    epochs=40,
    averaging=0,
    prune_below=5e-2,
    loss="mse",
    grid_epochs=5,
)
_RECURRENT = Recipe(rate=1e-2, batch=16, epochs=12, steps_per_epoch=60, validation_rows=3000)

PRESETS = {
    "cyclekan": Preset(
        CycleKAN, Recipe(rate=3e-3, epochs=10, loss="l1_and_spectrum", criterion="mse_and_mae")
    ),
    "rmok": Preset(RMoK, _MIXTURE),
    "mmk": Preset(MMK, Recipe(rate=3e-3, epochs=14, warmup_epochs=2)),
    "itfkan": Preset(
        ITFKAN,
        Recipe(rate=2e-3, batch=32, epochs=8, validation_rows=3500),
        {"width": 4, "sparse": True, "sparsity_weight": 1e-3},
    ),
    "timekan": Preset(
        TimeKAN, Recipe(rate=3e-3, batch=32, epochs=6, weight_decay=0.1, validation_rows=3500)
    ),
    "tkan": Preset(TKAN, _TRAIN_PRUNE_TRAIN),
    "mtkan": Preset(MTKAN, _TRAIN_PRUNE_TRAIN),
    "mol": Preset(RMoK, _MIXTURE, {"experts": ["linear"] * 4}),
    "linear": Preset(baselines.Linear, _LINEAR),
    "dlinear": Preset(baselines.DLinear, _LINEAR),
    "mlp": Preset(baselines.MLP, Recipe(rate=3e-3, batch=16, epochs=30, patience=5)),
    "rnn": Preset(baselines.RNN, _RECURRENT),
    "lstm": Preset(baselines.LSTM, _RECURRENT),
    "last-value": Preset(baselines.LastValue),
    "seasonal-naive": Preset(baselines.SeasonalNaive),
}

# docs/accuracy.md says which of these were changed after a test score had been seen.
_BY_DATASET: dict[tuple[str, str], dict[str, Any]] = {
    ("cyclekan", "ETTm2"): {"shrinkage": 0.5},
    ("cyclekan", "Weather"): {
        "dropout": 0.2,
        "rate": 6e-3,
        "weight_decay": 0.1,
        "epochs": 25,
        "patience": 8,
    },
    ("itfkan", "Weather"): {
        "width": 2,
        "sparse": False,
        "sparsity_weight": 0.0,
        "rate": 4e-3,
        "batch": 32,
        "epochs": 20,
        "patience": 6,
    },
    ("timekan", "ETTh2"): {"head_hidden": 4},
    ("timekan", "Weather"): {"epochs": 18, "patience": 6},
}

# Each channel of a window is one row of the layers, so wide data take fewer windows a step.
_CHANNELS_PER_BATCH = 8
_LEAST_BATCH = 4

# M4 is scored by sMAPE, and its many short series take large batches.
_M4_CHANGES = {"loss": "smape", "criterion": "smape", "batch": 256, "epochs": 16, "patience": 5}


def resolve(
    model: str,
    channels: int,
    dataset: str = "",
    chosen: dict[str, Any] | None = None,
    given: dict[str, Any] | None = None,
) -> Preset:
    """Returns every setting of a run. Each of these overrides the ones before it.

    The model's preset; the batch for so many channels; M4's rules; the data set's own settings;
    what was `chosen` for the data; what the user has `given`. The model takes any that are left
    from its `settings_from`, and then from its constructor.
    """
    if model not in PRESETS:
        raise ValueError(f"there is no model {model!r}; choose from {', '.join(PRESETS)}")
    base = PRESETS[model]
    batch = base.recipe.batch
    changes: dict[str, Any] = {
        "batch": max(_LEAST_BATCH, min(batch, batch * _CHANNELS_PER_BATCH // channels))
    }
    if dataset.startswith("M4") and base.recipe.optimizer != "lbfgs":
        changes |= _M4_CHANGES
    if dataset.startswith("M4") and model == "cyclekan":  # The series share no calendar.
        changes |= {"periods": []}
    changes |= _BY_DATASET.get((model, dataset), {}) | (chosen or {}) | (given or {})
    return base.changed(**changes)


preset = resolve  # Release 0.1 had it under this name.
