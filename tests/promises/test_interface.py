"""The first release's names, arguments and flags are all still there."""

import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

from kanops.forecast.command import cli

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/format-1/interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_and_signatures(name):
    module, _, path = name.partition(":")
    assert path.split(".")[0] in import_module(module).__all__
    found, released = pkgutil.resolve_name(name), RELEASED["names"][name]
    if released is None:
        return
    now = inspect.signature(found).parameters
    for place, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
        assert default in ("", "given") or repr(now[argument].default) == default
    optional = [p for p in now.values() if p.default is not p.empty or "VAR" in p.kind.name]
    assert now.keys() - {p.name for p in optional} <= {
        a for a, _, default in released if not default
    }


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    assert set(RELEASED["flags"][command]) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_modules_that_moved_keep_their_paths():
    from kanops.forecast import cli as old
    from kanops.forecast.presets import PRESETS

    assert old is cli and "rmok" in PRESETS
