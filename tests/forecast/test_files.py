from unittest import mock

import pytest


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path):
    (path := tmp_path / "model").write_text("old")
    with (
        mock.patch("os.fsync", side_effect=OSError("disk full")),
        pytest.raises(OSError, match="disk full"),
    ):
        fitted.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
