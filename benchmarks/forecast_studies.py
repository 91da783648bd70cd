"""Studies of the models and of `Forecaster`. Each returns the rows of a table."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from timing import peak_bytes

from kanops.forecast import Forecaster, read_series
from kanops.forecast.learning.presets import PRESETS
from kanops.forecast.papers import datasets, m4, protocol
from kanops.forecast.report.page import write_report
from kanops.models import MMK
from kanops.models.baselines import Linear

Table = list[dict[str, Any]]
FREQUENCIES = {
    "ETTh1": "h",
    "ETTh2": "h",
    "ETTm1": "15min",
    "ETTm2": "15min",
    "Weather": "10min",
    "ILI": "W",
    "Exchange": "D",
}


def _frame(name: str, data_dir: Path | None) -> pd.DataFrame:
    values = datasets.load(datasets.LONG_TERM[name], data_dir)
    return pd.DataFrame(
        values, pd.date_range("2016-07-01", periods=len(values), freq=FREQUENCIES[name])
    )


def pre_sampling(data_dir: Path | None) -> Table:
    rows = []
    for name in ("ETTh1", "Weather"):
        sample = protocol.load_benchmark(name, 96, 96, data_dir).task.train.thinned(512)[:]
        losses: dict[str, list[float]] = {}
        for seed in range(10):
            torch.manual_seed(seed)
            sizes = (96, 96, sample.x.shape[2])
            starts = {
                "Linear": Linear(*sizes),
                "MMK, pre-sampled": MMK(*sizes),
                "MMK, our default start": MMK(*sizes, pre_sampling=False),
            }
            starts["MMK, one variance for all degrees"] = naive = MMK(*sizes, pre_sampling=False)
            for weight in (p for p in naive.parameters() if p.dim() == 3):
                torch.nn.init.normal_(weight, std=weight[0].numel() ** -0.5)
            for label, model in starts.items():
                model.initialize(*sample[:3])
                losses.setdefault(label, []).append(
                    (model(sample.x) - sample.y).square().mean().item()
                )
        rows += [
            {"Data": name, "Start": label, "Least": f"{min(v):.3g}", "Greatest": f"{max(v):.3g}"}
            for label, v in losses.items()
        ]
    return rows


def naive2(data_dir: Path | None) -> Table:
    published = {
        "M4-Yearly": "16.342 / 3.974",
        "M4-Weekly": "9.161 / 2.777",
        "M4-Hourly": "18.383 / 2.395",
    }
    rows = []
    for name, theirs in published.items():
        (history, actual), rules = datasets.load_m4(name, data_dir), datasets.M4[name]
        forecast = np.stack([m4.naive2(s, rules.horizon, rules.period) for s in history])
        ours = m4.smape_and_mase(history, actual, forecast, rules.period)
        rows.append(
            {
                "Set": name,
                "Our Naive2, sMAPE / MASE": "{:.3f} / {:.3f}".format(*ours),
                "Published": theirs,
            }
        )
    return rows


def traffic_memory(data_dir: Path | None) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        daily = np.sin(np.arange(17_544)[:, None] * np.pi / 12 + np.arange(862))
        values = daily + 0.3 * np.random.default_rng(0).normal(size=daily.shape)
        pd.DataFrame(values.round(4)).to_csv(Path(folder, "traffic.csv"))
        command = [
            "evaluate",
            "Traffic",
            "--model",
            "mmk",
            "--data-dir",
            folder,
            "--set",
            "epochs=1",
            "--set",
            "steps_per_epoch=40",
        ]
        code = f"from kanops import cli; assert cli.main({command}) == 0\n"
        code += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        *_, peak = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, check=True
        ).stdout.split()
    return [
        {
            "Run": "MMK on 17,544 × 862 generated values: 40 steps, then every test window",
            "Peak of the process, GB": f"{int(peak) / 2**20:.2f}",
        }
    ]


def coverage(data_dir: Path | None) -> Table:
    rows = []
    for name in ("ETTh1", "ETTh2", "ETTm1", "ETTm2", "Weather"):
        frame = _frame(name, data_dir)
        scores = Forecaster(96, verbose=False).fit(frame[: int(0.8 * len(frame))]).backtest(frame)
        row = {"Data": name}
        for level in (80, 95):
            covered = scores[f"coverage-{level}"]
            row[f"{level}% interval (least to greatest series)"] = (
                f"{covered.mean():.1f} ({covered.min():.0f} to {covered.max():.0f})"
            )
        rows.append(row)
    return rows


def rivals(data_dir: Path | None) -> Table:
    """Fit once, then forecast 24 later windows from their own history."""
    from neuralforecast import NeuralForecast
    from neuralforecast.models import NHITS
    from statsforecast.models import MSTL, AutoETS

    rows = []
    for name, length, horizon, seasons in (
        ("ETTh1", 8000, 24, [24, 168]),
        ("ETTm2", 8000, 96, [96]),
        ("ILI", 966, 13, [52]),
    ):
        frame = _frame(name, data_dir)[-length:]
        origins = np.linspace(0.8 * length, length - horizon, 24).astype(int)
        train, scale = frame[: origins[0]], frame[: origins[0]].std().to_numpy()

        def long(part: pd.DataFrame) -> pd.DataFrame:
            return (
                part.rename_axis("ds")
                .reset_index()
                .melt("ds", var_name="unique_id", value_name="y")
            )

        def by_kanops(train: pd.DataFrame = train, horizon: int = horizon) -> Any:
            fitted = Forecaster(horizon, verbose=False).fit(train)
            return lambda past: fitted.predict(past, level=None)["forecast"]

        def by_mstl(
            train: pd.DataFrame = train, horizon: int = horizon, seasons: list[int] = seasons
        ) -> Any:
            fitted = [
                MSTL(seasons, AutoETS(model="ZZN")).fit(train[c].to_numpy()[-2000:]) for c in train
            ]
            return lambda past: np.concatenate(
                [
                    m.forward(past[c].to_numpy()[-2000:], horizon)["mean"]
                    for m, c in zip(fitted, past, strict=True)
                ]
            )

        def by_nhits(
            train: pd.DataFrame = train,
            horizon: int = horizon,
            name: str = name,
            season: int = seasons[0],
        ) -> Any:
            quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
            stopping = {
                "max_steps": 600,
                "val_check_steps": 50,
                "early_stop_patience_steps": 3,
                "windows_batch_size": 256,
            }
            runner = NeuralForecast(
                [
                    NHITS(
                        horizon,
                        max(5 * horizon, 2 * season),
                        scaler_type="robust",
                        **stopping,
                        **quiet,
                    )
                ],
                FREQUENCIES[name],
            )
            runner.fit(long(train), val_size=len(train) // 10)
            return lambda past: runner.predict(long(past[-1000:]))["NHITS"]

        def by_naive(horizon: int = horizon, season: int = seasons[0]) -> Any:
            return lambda past: past.to_numpy()[np.arange(horizon) % season - season].T

        row = {"Data, horizon": f"{name}, {horizon}"}
        for label, fit in (
            ("kanops auto", by_kanops),
            ("MSTL", by_mstl),
            ("NHITS", by_nhits),
            ("Seasonal naive", by_naive),
        ):
            began = time.perf_counter()
            predict = fit()
            forecasts = [np.asarray(predict(frame[:t])).reshape(-1, horizon).T for t in origins]
            error = np.mean(
                [
                    np.abs(f - frame[t : t + horizon].to_numpy()) / scale
                    for f, t in zip(forecasts, origins, strict=True)
                ]
            )
            row[label] = f"{error:.3f} ({time.perf_counter() - began:.0f} s)"
        rows.append(row)
    return rows


def sizes(data_dir: Path | None) -> Table:
    rows, source = [], _frame("ETTm1", data_dir).to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        for length, columns in ((20_000, 7), (100_000, 1), (200_000, 7)):
            values = np.concatenate([source + n / 1000 for n in range(3)])[:length, :columns].round(
                3
            )
            pd.DataFrame(values, pd.date_range("2000-01-01", periods=length, freq="h")).to_csv(
                path := Path(folder, "data.csv")
            )
            peak = peak_bytes(lambda path=path: read_series(path), "cpu") or 0
            began = time.perf_counter()
            series = read_series(path)
            read = time.perf_counter()
            Forecaster(96, verbose=False).fit(series).predict()
            rows.append(
                {
                    "Hourly file": f"{length:,} × {columns}",
                    "Reading, s": f"{read - began:.1f}",
                    "Reading, MB": f"{peak / 2**20:.0f}",
                    "Fit and forecast, s": f"{time.perf_counter() - read:.0f}",
                }
            )
    return rows


def reports(data_dir: Path | None) -> Table:
    """A report's cost depends on the model and its snapshots, not on how well it is trained."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cyclekan", "rmok", "mmk", "itfkan", "timekan", "tkan", "mtkan"):
            brief = {
                "steps_per_epoch": 2,
                "patience": 99,
                "validation_rows": 64,
                "batch": 16,
                "epochs": min(PRESETS[name].recipe.epochs, 14),
            }
            fitted = Forecaster(96, name, 96, settings=brief, verbose=False).fit(
                _frame("ETTh1", data_dir)[:1500], snapshots=True
            )
            began = time.perf_counter()
            write_report(fitted, path := Path(folder, "report.html"))
            rows.append(
                {
                    "Model": name,
                    "Seconds": f"{time.perf_counter() - began:.0f}",
                    "MB": f"{path.stat().st_size / 1e6:.1f}",
                }
            )
    return rows


STUDIES = (pre_sampling, naive2, traffic_memory, coverage, rivals, sizes, reports)
