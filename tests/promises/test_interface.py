"""Each release's names, arguments, flags and module paths are all still there."""

import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

from kanops import cli

FIXTURES = Path(__file__).parents[1] / "fixtures"
# A release's file lists the signatures that were new in it, and all of its flags.
RELEASES = [json.loads(path.read_text()) for path in sorted(FIXTURES.glob("*/interface.json"))]
SIGNATURES = [entry for release in RELEASES for entry in release["names"].items()]
FLAGS = [entry for release in RELEASES for entry in release["flags"].items()]
# The old values of these gave poor fits. They can still be asked for.
BETTER_DEFAULTS = {
    "fit": {"optimizer"},
    **dict.fromkeys(
        ("KANRegressor", "KANClassifier"), frozenset({"optimizer", "hidden", "grid_size"})
    ),
}
MODULES = [name for release in RELEASES for name in release.get("modules", ())]


@pytest.mark.parametrize(("name", "released"), SIGNATURES, ids=[name for name, _ in SIGNATURES])
def test_names_and_signatures(name, released):
    module, _, path = name.partition(":")
    assert path.split(".")[0] in import_module(module).__all__
    found = pkgutil.resolve_name(name)
    if released is None:
        return
    now = inspect.signature(found).parameters
    for place, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
        is_kept = repr(now[argument].default) == default
        assert default in ("", "given") or is_kept or argument in BETTER_DEFAULTS.get(path, ())
    optional = [p for p in now.values() if p.default is not p.empty or "VAR" in p.kind.name]
    assert now.keys() - {p.name for p in optional} <= {
        a for a, _, default in released if not default
    }


@pytest.mark.parametrize(("command", "flags"), FLAGS, ids=[command for command, _ in FLAGS])
def test_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_every_released_module_imports():
    for name in MODULES:
        assert import_module(name).__name__.startswith("kanops.")
