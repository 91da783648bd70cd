from importlib import import_module

import pytest

from kanops.moved import MOVED_MODULES


def test_each_old_path_is_its_new_module():
    for old, new in MOVED_MODULES.items():
        if not new.startswith("triton_kernels"):
            assert import_module(f"kanops.{old}") is import_module(f"kanops.{new}")


def test_modules_of_packages_that_are_gone():
    from kanops.forecast.command import cli
    from kanops.interpret.search import algebra

    assert (cli.__name__, algebra.__name__) == ("kanops.cli", "kanops.symbolic.simplify")


def test_an_old_submodule_needs_no_import_and_a_wrong_name_is_an_error():
    from kanops import interpret

    assert interpret.figures.plot is interpret.plot
    with pytest.raises(AttributeError, match="no attribute 'nothing'"):
        _ = interpret.nothing
