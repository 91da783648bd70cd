import os
from pathlib import Path


def test_every_module_under_ddp_and_fsdp(torchrun, tmp_path, monkeypatch):
    here = Path(__file__).parent
    monkeypatch.setenv("PYTHONPATH", str(here.parent), prepend=os.pathsep)
    assert torchrun(here / "ranks.py", tmp_path).stdout.count("all checks passed") == 2
