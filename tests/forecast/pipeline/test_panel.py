import numpy as np
import pytest
import torch
from support.hourly_series import hourly, quick

from kanops.forecast import read_series
from kanops.forecast.pipeline.panel import Panel, Part, fit_layout


def test_too_short_says_what_would_do():
    with pytest.raises(
        ValueError, match="has 17 values, and a horizon of 6 needs 18, or a horizon of 5"
    ):
        quick(model="cyclekan").fit(hourly(17))
    assert np.isfinite(quick().fit(hourly(18)).predict().iloc[:, 2:]).all(axis=None)
    with pytest.raises(ValueError, match=r"look-back of 50 needs (\d+)") as error:
        quick(lookback=50).fit(hourly(40))
    assert len(quick(lookback=50).fit(hourly(int(str(error.value).split()[-1]))).predict()) == 12


@pytest.mark.parametrize(
    "outage", [slice(100, 300), slice(400, 490), slice(470, 599), slice(0, 450)], ids=str
)
def test_filled_values_are_never_targets(outage):
    data = hourly()
    data.loc[outage, "a"] = np.nan
    series = read_series(data)
    windows = Panel(series, fit_layout(series, None, 6), 6, 24).windows(
        24, Part.TRAIN, Part.VALIDATION, Part.BACKTEST
    )
    rows = windows.origins.unsqueeze(1) - 24 + torch.arange(6)
    observed = torch.tensor([*data["a"].notna(), *[False] * 6])
    assert torch.equal(windows[:].scored[..., 0], observed[rows])
    assert np.isfinite(quick().fit(data).predict().iloc[:, 2:]).all(axis=None)


def test_the_backtest_part_reaches_neither_the_scaler_nor_training():
    tasks = []
    for factor in (1, 9):
        data = hourly()
        data.loc[480:, "a"] *= factor
        series = read_series(data)
        tasks.append(Panel(series, fit_layout(series, None, 6), 6, 24).task(24))
    for part in ("train", "validation"):
        a, b = (getattr(task, part)[:] for task in tasks)
        assert torch.equal(a.x, b.x) and torch.equal(a.y[a.scored], b.y[b.scored])
