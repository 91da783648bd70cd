"""neuralforecast's models behind our interface, with or without a mixture-of-KAN head."""

from typing import Any

from torch import Tensor, nn

import kanops
from kanops.forecast.learning.presets import Preset
from kanops.forecast.learning.recipe import Recipe
from kanops.models.base import ForecastModel


class Hosted(ForecastModel):
    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        host: str = "iTransformer",
        options: dict[str, Any] | None = None,
        head: str = "projector",
        mixture_head: bool = False,
    ) -> None:
        from neuralforecast import models

        super().__init__(lookback, horizon, channels)
        self.host: nn.Module = getattr(models, host)(
            h=horizon, input_size=lookback, n_series=channels, **options or {}
        )
        if mixture_head:
            kanops.replace_linear(self.host, head, kanops.MixtureOfKAN)
            self.balance_weight = 0.01

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        windows = {
            "insample_y": x.mT.contiguous(),
            "futr_exog": None,
            "hist_exog": None,
            "stat_exog": None,
        }
        return {"forecast": self.host(windows).mT}


# The sizes that each model's authors use on ETTh1.
PRESETS = {
    "itransformer": Preset(
        Hosted,
        Recipe(rate=3e-4, batch=32, epochs=6),
        {"options": {"hidden_size": 256, "d_ff": 256}},
    ),
    "timemixer": Preset(
        Hosted,
        Recipe(rate=5e-3, batch=16, epochs=5, validation_rows=3500),
        {
            "host": "TimeMixer",
            "head": "predict_layers.*",
            "options": {"d_model": 16, "e_layers": 2, "down_sampling_layers": 3},
        },
    ),
}
