"""Splits, metrics, downloads and `kanops evaluate`."""

import json
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import torch

from kanops import cli
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.recipe import Recipe, rate_factor
from kanops.forecast.learning.training import Session, score
from kanops.forecast.papers import datasets, m4, protocol
from kanops.models.baselines import LastValue

VALUES = np.random.default_rng(0).normal(size=(17_420, 2)).cumsum(0).round(3)


def test_the_splits_of_the_papers():
    assert protocol.split_rows("Weather", 52_696) == (36_887, 42_157, 52_696)
    benchmark = protocol.long_term(VALUES, protocol.split_rows("ETTh1", len(VALUES)), 96, 96)
    train, validation, test = benchmark.task.train, benchmark.task.validation, benchmark.test
    assert (len(train), len(validation), len(test)) == (8449, 2785, 2785)
    assert train.values is test.values
    scaled = (VALUES - VALUES[:8640].mean(0)) / VALUES[:8640].std(0)
    np.testing.assert_allclose(test[:1].x[0], scaled[11_424:11_520], rtol=1e-6)
    np.testing.assert_allclose(train[-1:].y[0], scaled[8544:8640], rtol=1e-6)
    errors = np.stack([scaled[t : t + 96] - scaled[t - 1] for t in range(11_520, 14_305)])
    assert benchmark.scores(LastValue(96, 96, 2)) == pytest.approx(
        {"mse": np.mean(errors**2), "mae": np.mean(np.abs(errors))}, rel=1e-5
    )


def test_warm_up_early_stopping_and_the_time_cap():
    recipe = Recipe(warmup_epochs=2, schedule="halve")
    assert [rate_factor(recipe, epoch) for epoch in (0.5, 1, 2.5)] == [0.25, 0.5, 0.25]
    task = protocol.long_term(VALUES, (600, 800, 900), 8, 4).task
    trained = fit(preset("linear", 2).changed(epochs=99, rate=0.3, patience=2), task, 0, Session())
    history = trained.history
    assert len(history.validation) == history.best_epoch + 3 < 99
    assert score(trained.model, task.validation, "mse") == [min(history.validation)]
    assert fit(preset("linear", 2).changed(max_seconds=0), task, 0, Session()).history.capped


def test_m4_metrics_by_hand():
    history, actual = [np.array([1.0, 2, 4])], np.array([[5.0, 8]])
    scores = m4.scores(history, actual, np.array([[5.0, 2]]), 1)
    assert scores == pytest.approx(
        {"smape": 60, "mase": 2, "owa": (60 / (100 / 9 + 100 / 3) + 2 / (2.5 / 1.5)) / 2}
    )
    pattern = np.array([1.0, 2, 5, 2])
    np.testing.assert_allclose(m4.naive2(np.tile(pattern, 9)[:-1], 3, 4), [2, 1, 2])


def test_m4_windows_never_train_on_held_out_values():
    history = [np.arange(1.0, n) for n in (14, 30, 200)]
    benchmark = protocol.competition(history, np.array([[3 * s[-1]] * 6 for s in history]), 12, 1)
    assert benchmark.scores(LastValue(12, 6, 1))["smape"] == pytest.approx(100)
    spoiled = protocol.competition(
        [np.concatenate([s[:-6], -s[-6:]]) for s in history], benchmark.actual, 12, 1
    )
    a, b = benchmark.task.train[:], spoiled.task.train[:]
    assert torch.equal(a.x, b.x) and torch.equal(a.y[a.scored], b.y[b.scored])


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """ETTh1, as served by a publisher on loopback."""
    (folder := tmp_path / "site").mkdir()
    pd.DataFrame(VALUES).to_csv(folder / "ETTh1.csv")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/ETTh1.csv"
    monkeypatch.setitem(
        datasets.LONG_TERM,
        "ETTh1",
        replace(datasets.LONG_TERM["ETTh1"], url=url, digest=datasets.digest_of(VALUES)),
    )
    monkeypatch.setenv("KANOPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    protocol._table.cache_clear()
    yield server, folder / "ETTh1.csv"
    server.shutdown()
    server.server_close()


def test_evaluate_downloads_once_and_prints_json_alone(publisher, capsys):
    command = [
        "evaluate",
        "etth1",
        "--model",
        "rmok",
        "--set",
        "epochs=1",
        "--set",
        "steps_per_epoch=3",
        "--json",
    ]
    results = []
    for _ in range(2):
        assert cli.main(command) == 0
        results.append(json.loads(capsys.readouterr().out))
        publisher[1].unlink(missing_ok=True)
        protocol._table.cache_clear()
    assert results[0]["windows"] == 2785 and results[0]["mse"] == results[1]["mse"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("changed", "values differ"), ("cut", "rows"), ("gone", "404"), ("offline", "refused")],
)
def test_a_failed_download_says_which_file_to_put_where(publisher, tmp_path, capsys, fault, cause):
    server, file = publisher
    pd.DataFrame(VALUES[:99] if fault == "cut" else VALUES + 1).to_csv(file)
    if fault == "gone":
        file.unlink()
    if fault == "offline":
        server.shutdown()
        server.server_close()
    assert cli.main(["evaluate", "ETTh1"]) == 2
    message = capsys.readouterr().err
    assert cause in message and f"Save that file as {tmp_path / 'cache' / 'ETTh1.csv'}" in message
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nope"], "choose from ETTh1"),
        (["Traffic"], "traffic.csv (or .gz) is missing"),
        (["ETTh1", "--horizon", "9999"], "at most 2880"),
        (["ETTh1", "--set", "colour=red"], "no setting colour"),
        (["M4-Yearly", "--horizon", "7"], "is 6"),
        (["Volatility"], "one CSV for each stock"),
    ],
)
def test_evaluate_errors(publisher, capsys, arguments, message):
    assert cli.main(["evaluate", *arguments, "--data-dir", str(publisher[1].parent)]) == 2
    assert message in capsys.readouterr().err
