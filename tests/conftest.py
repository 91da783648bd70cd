import os
import socket
import subprocess
import sys
import warnings
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

from kanops import backends
from kanops.backends import loading
from kanops.backends.cpu import CpuBackend, plans
from kanops.backends.interface import UnavailableError

pytest.register_assert_rewrite("support")

try:
    INSTRUCTION_SETS, NO_KERNELS = backends.load("cpu").extension.instruction_sets, ""
except UnavailableError as error:
    INSTRUCTION_SETS, NO_KERNELS = ["baseline"], f"this test needs the C++ kernels: {error}"

# Triton reads this when its kernels are defined.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

settings.register_profile(
    "quick",
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_xdist_auto_num_workers(config):
    """Each worker keeps all of torch's threads, so idle ones must sleep rather than spin."""
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    return min(os.cpu_count() or 1, 4)


@pytest.fixture(autouse=True)
def seeded_and_quiet():
    """Each test has the same random numbers, hears every fallback afresh and inherits no plan."""
    torch.manual_seed(0)
    loading.announced.clear()
    plans._plans.clear()
    if NO_KERNELS:
        with warnings.catch_warnings(action="ignore"):
            loading.load_or_announce("cpu")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Where the extension could not be built, as on Windows, a test that asks for it is skipped."""
    try:
        return (yield)
    except UnavailableError as error:
        if NO_KERNELS and "kanops._C " in str(error):
            pytest.skip(NO_KERNELS)
        raise


@pytest.fixture
def rounds_as_a_gpu(monkeypatch):
    """Triton's interpreter truncates to bfloat16, where a GPU rounds to the nearest."""
    if find_spec("triton") is None:
        return
    import triton.language as tl
    from triton.runtime import interpreter

    truncate = interpreter._convert_float

    def convert(values, source, target, mode):
        if (source, target) != (tl.float32, tl.bfloat16):
            return truncate(values, source, target, mode)
        return torch.tensor(values).bfloat16().view(torch.uint16).numpy()

    monkeypatch.setattr(interpreter, "_convert_float", convert)


@pytest.fixture
def unwritten_is_nan():
    """Fills fresh allocations with NaN, so that an output which no kernel wrote shows."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=INSTRUCTION_SETS)
def cpu(request, unwritten_is_nan):
    """The CPU back end, on each instruction set that this machine has."""
    if NO_KERNELS:
        pytest.skip(NO_KERNELS)
    backend = backends.load("cpu")
    with mock.patch.dict(vars(backend), vars(CpuBackend(request.param))):
        yield backend


@pytest.fixture
def threads():
    """Sets the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def torchrun():
    """Runs a command in two processes that meet on the loopback interface."""

    def run(*command):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        launcher = [sys.executable, "-m", "torch.distributed.run", *options, *map(str, command)]
        result = subprocess.run(
            launcher, capture_output=True, text=True, env=os.environ | loopback, timeout=600
        )
        assert result.returncode == 0, result.stderr
        return result

    return run
