"""The CUDA source on the host under AddressSanitizer, and on a GPU if there is one."""

import shutil
import subprocess
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
from harness import (
    LAYERS,
    assert_derivatives_match_reference,
    assert_matches_reference,
    assert_routes_like_reference,
    make,
)
from replay import NATIVE, Replay

import kanops
from kanops import backends
from kanops.backends.gpu.cuda import CudaBackend
from kanops.backends.interface import UnavailableError

pytestmark = pytest.mark.xdist_group("cuda")


class EmulatedCuda(CudaBackend):
    refusal = CudaBackend.limit

    def device_and_stream(self, x):
        return 0, 0


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    program = tmp_path_factory.mktemp("cuda") / "replay"
    flags = ["-std=c++17", "-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["g++", *flags, NATIVE / "replay_cuda.cpp", "-o", program], check=True)
    return program


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request, unwritten_is_nan):
    if request.param == "cuda":
        try:
            backends.load("cuda")
        except UnavailableError as error:
            pytest.skip(str(error))
        yield "cuda"
        return
    replay = Replay("env", "ASAN_OPTIONS=detect_leaks=0", request.getfixturevalue("emulator"))
    backend = EmulatedCuda(replay)
    with replay.watching(), mock.patch.object(backends, "load", lambda name: backend):
        yield "cpu"


def check(device, module, x):
    assert_matches_reference(module.to(device), x.to(device), "cuda")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", [name for name in LAYERS if name.startswith("spline")])
def test_every_spline(device, name, dtype):
    check(device, make(name, 3, 5, dtype=dtype), 1.3 * torch.randn(37, 3, dtype=dtype))


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(1, 1, 1), (530, 2, 33), (9, 11, 130), (70, 5, 8)]
)
def test_several_blocks_and_groups(device, rows, inputs, outputs):
    check(device, make("spline-uneven", inputs, outputs, groups=2), torch.randn(rows, 2, inputs))


@pytest.mark.parametrize("name", ["spline-order1", "spline-uneven"])
def test_fourth_derivatives(device, name):
    layer, x = make(name, 2, 3).double().to(device), torch.randn(9, 2).double().to(device)
    assert_derivatives_match_reference(layer, x, 4, "cuda")


@pytest.mark.parametrize("top_k", [1, 2])
def test_row_lists_with_an_idle_expert(device, top_k):
    mixture = make("mixture", 4 * top_k, 4, experts=["spline"] * 3, top_k=top_k)
    mixture.gate_weight.data[2] = -9
    check(device, mixture, torch.rand(100, 4 * top_k) + 0.1)


def test_at_the_knots(device):
    layer = make("spline-order1", 2, 3)
    check(device, layer, layer.grid.T)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 232), (torch.float64, 108)], ids=str)
def test_the_finest_grid_that_fits(device, dtype, most):
    x = torch.randn(9, 1, dtype=dtype)
    check(device, make("spline-order5", 1, 70, grid_size=most, dtype=dtype), x)
    with pytest.raises(UnavailableError, match="shared memory holds"):
        check(device, make("spline-order5", 1, 70, grid_size=most + 1, dtype=dtype), x)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_value_spoils_only_its_row(device, poison):
    layer, x = make("spline", 2, 3).to(device), torch.randn(3, 2, device=device)
    x[1, 0] = poison
    with kanops.backend("cuda"):
        y = layer(x.requires_grad_())
        y.sum().backward()
    assert y.isnan().all(1).tolist() == x.grad.isnan().any(1).tolist() == [False, True, False]


def test_routing(device):
    assert_routes_like_reference(backends.load("cuda"), device)


@pytest.mark.skipif(
    torch.cuda.is_available() or find_spec("kanops._cuda") is None,
    reason="needs the CUDA extension and no GPU",
)
def test_the_built_extension_reports_a_missing_gpu():
    with pytest.raises(RuntimeError, match="CUDA failed to find the current device"):
        backends.load("cuda").extension.route(False, 0, 1, 1, 1, 0, 0, 0, 0, 0)
