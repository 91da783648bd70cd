import json
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd
import polars
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from kanops import cli
from kanops.forecast import Forecaster, read_series
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.pipeline.panel import Panel, Part, fit_layout

QUICK = {"epochs": 2, "steps_per_epoch": 8}
QUICK_FLAGS = ["--set", "epochs=2", "--set", "steps_per_epoch=8"]


def shape(steps):
    return np.sin(2 * np.pi * steps / 24)


def hourly(rows=600, noise=0.1):
    steps, random = np.arange(rows), np.random.default_rng(0)
    a, b = (shape(steps + shift) + noise * random.normal(size=rows) for shift in (0, 6))
    return pd.DataFrame(
        {"time": pd.date_range("2024-01-01", periods=rows, freq="h"), "a": 1000 + 50 * a, "b": b}
    )


def quick(horizon=6, model="auto", **options):
    return Forecaster(horizon, model, settings=QUICK, verbose=False, **options)


@pytest.fixture(scope="module")
def fitted():
    return quick().fit(hourly())


def test_a_forecast_in_the_datas_units_and_times(fitted):
    table = fitted.predict()
    assert list(table) == [
        "unique_id",
        "ds",
        "forecast",
        *(f"forecast-{side}-{n}" for n in (80, 95) for side in ("lo", "hi")),
    ]
    a = table[table["unique_id"] == "a"]
    assert a["ds"].tolist() == hourly(606)["time"][600:].tolist()
    np.testing.assert_allclose(a["forecast"], 1000 + 50 * shape(np.arange(600, 606)), atol=6)
    order = ["forecast-lo-95", "forecast-lo-80", "forecast", "forecast-hi-80", "forecast-hi-95"]
    assert (np.diff(table[order]) > 0).all()
    scores = fitted.backtest().set_index("unique_id")
    assert (scores["mae"] < scores["seasonal_naive_mae"]).all() and 3 < scores["mae"]["a"] < 6


def test_newer_history_needs_no_refit(fitted):
    newer = hourly(1003)
    table = fitted.predict(polars.from_pandas(newer[["b", "time", "a"]][500:]), level=None)
    assert (
        list(table) == ["unique_id", "ds", "forecast"]
        and table["ds"][0] == hourly(1004)["time"][1003]
    )
    np.testing.assert_allclose(
        table["forecast"][:6], 1000 + 50 * shape(np.arange(1003, 1009)), atol=6
    )
    for data, message in (
        (newer[["time", "a"]], "needs the series"),
        (newer[:3], "too short"),
        (newer[::24], "frequency D"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.predict(data)


def test_intervals_cover_unseen_data():
    data = hourly(6000)
    coverage = quick().fit(data[:3000]).backtest(data)
    np.testing.assert_allclose(coverage[["coverage-80", "coverage-95"]], [[80, 95]] * 2, atol=4)


@pytest.mark.parametrize("model", PRESETS)
def test_every_model_fits_saves_and_loads(model, tmp_path):
    forecaster = quick(3, model, lookback=12).fit(hourly(120))
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(), forecaster.predict(), check_exact=True
    )
    assert np.isfinite(forecaster.predict().iloc[:, 2:]).all(axis=None)


def test_series_of_unequal_length_each_continue_from_their_own_end(tmp_path):
    data = hourly().rename(columns={"time": "ds", "a": "y"})[["ds", "y"]]
    long = pd.concat([data[:n].assign(unique_id=n, y=data["y"][:n] * n) for n in (600, 333, 5)])
    quick().fit(long).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model", verbose=False)
    first = forecaster.predict().groupby("unique_id").first()
    assert first["ds"].to_dict() == {n: hourly(601)["time"][n] for n in (600, 333, 5)}
    np.testing.assert_allclose(
        first["forecast"] / first.index, 1000 + 50 * shape(first.index), rtol=0.03
    )
    assert forecaster.predict(data.assign(unique_id="new"))["unique_id"].unique().tolist() == [
        "new"
    ]


def test_a_leading_covariate_helps_its_target():
    lead = np.random.default_rng(0).normal(size=3001)
    forecaster = Forecaster(1, "cyclekan", 8, verbose=False).fit(
        pd.DataFrame({"lead": lead[1:], "y": lead[:-1]}), targets="y"
    )
    assert forecaster.predict()["unique_id"].tolist() == ["y"]
    assert forecaster.backtest()["mae"][0] < 0.4  # 0.8 without it


def test_forty_monthly_points():
    months, values = (
        pd.date_range("2020-01-31", periods=52, freq="ME"),
        100 + 10 * np.sin(np.arange(52) * np.pi / 6),
    )
    noisy = values[:40] + np.random.default_rng(0).normal(size=40)
    table = Forecaster(12, verbose=False).fit(pd.Series(noisy, months[:40])).predict()
    assert table["ds"].tolist() == months[40:].tolist()
    np.testing.assert_allclose(table["forecast"], values[40:], atol=4)


def test_an_exact_pattern_is_repeated_and_the_mix_is_named(capsys):
    pattern = [3.0, 9, 1, 1, 7, 2, 5]
    days = pd.Series(pattern * 20, pd.date_range("2024-01-01", periods=140))
    table = Forecaster(7, settings=QUICK).fit(days).predict()
    assert "100% an exact repeat" in capsys.readouterr().err
    np.testing.assert_allclose(table["forecast"], pattern, rtol=1e-6)


@pytest.mark.parametrize("model", ["auto", "rmok"])
@pytest.mark.parametrize("value", [0.0, 7.5, 1e300])
def test_constant_series(model, value):
    assert (quick(3, model).fit(np.full(60, value)).predict().iloc[:, 2:] == value).all(axis=None)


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
        ({"kanops_format": "3"}, "format 3.*upgrade"),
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
            )
        ),
    ):
        save_file(tensors, path, metadata | change)
        with pytest.raises(ValueError, match=message):
            Forecaster.load(path)


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path):
    (path := tmp_path / "model").write_text("old")
    with (
        mock.patch("os.fsync", side_effect=OSError("disk full")),
        pytest.raises(OSError, match="disk full"),
    ):
        fitted.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def file(tmp_path):
    hourly().rename(columns={"a": "=cmd|'/c calc'!A1", "b": "$b^$"}).to_csv(
        tmp_path / "data.csv", index=False
    )
    return tmp_path / "data.csv"


def test_the_command_line(file, tmp_path, capsys):
    assert cli.main(["inspect", str(file), "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out).items()
        >= {"rows": 600, "frequency": "h", "start": "2024-01-01T00:00:00"}.items()
    )
    out = tmp_path / "out"
    assert cli.main(["forecast", str(file), "--horizon", "6", "--out", str(out), *QUICK_FLAGS]) == 0
    assert sorted(p.name for p in out.iterdir()) == [
        "forecast.csv",
        "forecast.png",
        "model.safetensors",
    ]
    assert pd.read_csv(out / "forecast.csv")["unique_id"][0] == "'=cmd|'/c calc'!A1"
    again = subprocess.run(
        [sys.executable, "-m", "kanops", "predict", out / "model.safetensors", file],
        capture_output=True,
        check=True,
    )
    assert again.stdout == (out / "forecast.csv").read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--target", "c"], "no column of numbers 'c'"),
        (["--level", "0.8"], "percentages"),
        (["--device", "cuda:99"], "torch sees"),
        (["--horizon", "400", "--model", "rmok"], "too short"),
        (["--country", "Atlantis"], "ISO code"),
        (["--min", "5", "--max", "4"], "below the upper"),
        (["--set", "epochs=-1"], "epochs must be"),
    ],
)
def test_command_line_errors(file, tmp_path, capsys, flags, message):
    assert (
        cli.main(["forecast", str(file), "--horizon", "6", "--out", str(tmp_path / "out"), *flags])
        == 2
    )
    assert message in capsys.readouterr().err


def test_the_input_is_never_overwritten(file, tmp_path):
    source = file.rename(tmp_path / "forecast.csv")
    assert cli.main(["forecast", str(source), "--horizon", "6", "--out", str(tmp_path)]) == 2
    assert len(pd.read_csv(source)) == 600


@pytest.mark.parametrize("stage", ["backtest", "final"])
def test_a_killed_run_resumes_to_the_same_result(file, tmp_path, capsys, stage):
    def command(out):
        return [
            "forecast",
            str(file),
            "--horizon",
            "6",
            "--model",
            "mmk",
            "--lookback",
            "24",
            "--set",
            "epochs=12",
            "--out",
            str(tmp_path / out),
        ]

    with subprocess.Popen([sys.executable, "-m", "kanops", *command("killed")]) as process:
        while process.poll() is None and not (tmp_path / "killed" / f"{stage}.checkpoint").exists():
            time.sleep(0.005)
        time.sleep(0.1)
        process.kill()
    assert not (tmp_path / "killed" / "forecast.csv").exists()
    assert cli.main(command("killed")) == 0
    assert "resuming after epoch" in capsys.readouterr().err
    assert cli.main(command("whole")) == 0
    assert len({(tmp_path / out / "forecast.csv").read_bytes() for out in ("killed", "whole")}) == 1


def test_torchrun_trains_as_one_process_does_and_one_rank_writes(file, tmp_path, torchrun):
    command = ["forecast", str(file), "--horizon", "6", "--model", "linear", *QUICK_FLAGS, "--out"]
    assert torchrun("-m", "kanops", *command, tmp_path / "two").stdout.count("wrote") == 1
    assert cli.main([*command, str(tmp_path / "one")]) == 0
    pd.testing.assert_frame_equal(
        *(pd.read_csv(tmp_path / out / "forecast.csv") for out in ("one", "two")),
        rtol=1e-4,
        atol=1e-4,
    )
