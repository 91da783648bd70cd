import json

import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support.daily_series import fit, noise, reloaded
from support.hourly_series import hourly, quick

from kanops.forecast import Forecaster
from kanops.forecast.learning.presets import PRESETS


@pytest.mark.parametrize("model", PRESETS)
def test_every_model_fits_saves_and_loads(model, tmp_path):
    forecaster = quick(3, model, lookback=12).fit(hourly(120))
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(), forecaster.predict(), check_exact=True
    )
    assert np.isfinite(forecaster.predict().iloc[:, 2:]).all(axis=None)


@pytest.mark.parametrize(
    "frequency",
    "250us 100ms s 5s 7s min 15min h 36h D 3D B W 2W-SUN MS ME BME QS YE".split(),  # noqa: SIM905
)
def test_whatever_is_saved_loads_at_every_frequency(frequency, tmp_path):
    # A cycle of the calendar becomes the season once the training part holds it.
    rows = {"s": 125_000, "5s": 26_000}.get(frequency, 80)
    times = pd.date_range("2001-01-01", periods=rows, freq=frequency)
    values = 10 + np.sin(np.arange(rows) / 50) + 0.1 * noise(rows)
    reloaded(fit(pd.Series(values, times), 4, lookback=8), tmp_path)


def test_bad_model_files(fitted, tmp_path):
    fitted.save(path := tmp_path / "model")
    whole, tensors = path.read_bytes(), {k: v.clone() for k, v in load_file(path).items()}
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    saved = json.loads(metadata["kanops"])
    for size in (0, 50, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            Forecaster.load(path)
    for change, message in (
        ({"kanops_format": "4"}, "format 4.*upgrade"),
        ({"kanops_format": ""}, "not saved by"),
        ({"kanops": "{}"}, "damaged"),
        *(
            ({"kanops": json.dumps(saved | {key: value})}, "damaged")
            for key, value in (
                ("arguments", saved["arguments"] | {"horizon": 30}),
                ("sizes", [saved["sizes"][0], 10**9, 2]),
                ("sizes", [10**9, 6, 2]),
                ("settings", saved["settings"] | {"hidden": 10**9}),
                ("layout", saved["layout"] | {"mean": [0.0]}),
                ("layout", saved["layout"] | {"season": 10**7}),
            )
        ),
    ):
        save_file(tensors, path, metadata | change)
        with pytest.raises(ValueError, match=message):
            Forecaster.load(path)
