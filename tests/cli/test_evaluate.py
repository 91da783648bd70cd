import json
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest
from support.benchmark_data import VALUES

from kanops import cli
from kanops.forecast.papers import datasets, protocol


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
