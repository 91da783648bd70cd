import json

import numpy as np
import pandas as pd

from kanops import cli


def test_the_command(tmp_path, capsys):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (60, 2)), columns=["mass", "speed"])
    frame = frame.assign(energy=frame.mass * frame.speed**2 / 2, label="run")
    frame.loc[3, "mass"] = np.nan
    frame.to_csv(file := tmp_path / "runs.csv", index=False)
    assert cli.main(["formula", str(file), "--target", "energy", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["formula"] == "mass*speed**2/2" and "1 row" in printed.err
    assert cli.main(["formula", str(file), "--target", "label"]) == 2


def test_a_column_of_error_bars_is_no_input(tmp_path, capsys):
    speed = np.linspace(1, 3, 50)
    frame = pd.DataFrame({"speed": speed, "energy": speed**2, "doubt": speed**2 / 100})
    frame.to_csv(file := tmp_path / "runs.csv", index=False)
    assert cli.main(["formula", str(file), "--target", "energy", "--sigma", "doubt", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["formula"], found["noise"]) == ("speed**2", "given")
