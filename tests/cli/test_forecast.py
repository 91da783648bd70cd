import json
import subprocess
import sys
import time

import pandas as pd
import pytest
from support.hourly_series import QUICK_FLAGS

from kanops import cli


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
