import pandas as pd
from support.hourly_series import QUICK_FLAGS

from kanops import cli


def test_torchrun_trains_as_one_process_does_and_one_rank_writes(file, tmp_path, torchrun):
    command = ["forecast", str(file), "--horizon", "6", "--model", "linear", *QUICK_FLAGS, "--out"]
    assert torchrun("-m", "kanops", *command, tmp_path / "two").stdout.count("wrote") == 1
    assert cli.main([*command, str(tmp_path / "one")]) == 0
    pd.testing.assert_frame_equal(
        *(pd.read_csv(tmp_path / out / "forecast.csv") for out in ("one", "two")),
        rtol=1e-4,
        atol=1e-4,
    )
