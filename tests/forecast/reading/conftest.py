import pytest

from kanops.forecast import read_series


@pytest.fixture
def read_lines(tmp_path):
    def read(lines, **options):
        path = tmp_path / "data.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_series(path, **options)

    return read
