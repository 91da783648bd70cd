"""Forcing a back end, and doing without one."""

import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
from harness import counting, make

import kanops
from kanops import backends
from kanops.backends import loading
from kanops.backends.interface import UnavailableError


def test_a_missing_back_end_is_looked_for_once():
    missing = mock.Mock(**{"create.side_effect": UnavailableError("not built")})
    name = "a back end that no other test names"
    with (
        mock.patch.dict(loading._MODULES, {name: "missing"}),
        mock.patch.object(loading, "import_module", return_value=missing) as looked,
    ):
        for _ in range(3):
            with pytest.raises(UnavailableError, match="not built"):
                loading.load(name)
    assert looked.call_count == 1


def test_forcing_a_back_end():
    layer, x = make("spline"), torch.zeros(2, 5)
    with counting(backends.load("cpu")) as (forward, _):
        with kanops.backend("reference"):
            layer(x)
        assert not forward.called
        layer(x)
        assert forward.called
    with pytest.raises(UnavailableError), kanops.backend("cuda"):
        layer(x)
    with pytest.raises(ValueError, match="one of reference, cpu"), kanops.backend("gpu"):
        pass


@pytest.mark.parametrize(("forced", "count"), [("", 1), ("reference", 0)])
def test_without_the_extension_layers_work_and_say_so_once(forced, count):
    code = """
import sys, warnings
sys.modules["kanops._C"] = None
import torch, kanops
warnings.simplefilter("always")
for _ in range(2):
    kanops.MixtureOfKAN(2, 2)(torch.ones(3, 2)).sum().backward()
"""
    result = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"KANOPS_BACKEND": forced},
    )
    assert result.stderr.count("FallbackWarning") == count
