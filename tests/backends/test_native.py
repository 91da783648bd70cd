from unittest import mock

import pytest

from kanops import backends
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import UnavailableError


def test_an_extension_from_other_sources_is_refused():
    with (
        mock.patch.object(backends.load("cpu").extension, "call_fields", "kind variant"),
        pytest.raises(UnavailableError, match="install kanops again"),
    ):
        CpuBackend()
