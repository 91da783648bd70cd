import subprocess
import sys

import pytest


@pytest.mark.parametrize(("command", "allowed"), [("doctor", set()), ("formula", {"reading"})])
def test_commands_that_do_not_forecast_load_no_forecaster(command, allowed):
    code = f"""
import sys
from kanops import cli
cli.build_parser([{command!r}])
print(*(name for name in sys.modules if name.startswith(("kanops.forecast.", "kanops.models."))))
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[2] for name in loaded} == allowed
