import json

import numpy as np
from support.drifting_series import autoregression

from kanops import cli


def test_the_command_on_several_columns_with_gaps(tmp_path, capsys):
    values = np.stack([autoregression([0.7, -0.6]), autoregression([0.5, 0.5], seed=1)], 1)
    values[100:300, 0] = np.nan
    np.savetxt(tmp_path / "data.csv", values, delimiter=",", header="a,b", comments="")
    assert cli.main(["drift", str(tmp_path / "data.csv"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["concepts"] == [0, 1] and abs(found["changes"][0] - 800) < 20
    assert cli.main(["drift", str(tmp_path / "data.csv"), "--window", "900"]) == 2
    assert "needs 1800" in capsys.readouterr().err
