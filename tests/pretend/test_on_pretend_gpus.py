"""Runs each file of cases on the pretend GPUs, in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from pretend_device import find_obstacle

FOLDER = Path(__file__).parent


@pytest.mark.skipif(find_obstacle() is not None, reason=str(find_obstacle()))
@pytest.mark.parametrize("cases", sorted(FOLDER.glob("*_cases.py")), ids=lambda p: p.stem)
def test_on_pretend_gpus(cases):
    command = [sys.executable, FOLDER / "pretend_device.py", cases, "-q", "--tb=short"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
