"""Choosing a GPU back end, its self-check, and falling back, with stand-ins on CPU tensors."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from harness import assert_derivatives_match_reference, counting, make, step

import kanops
from kanops import backends
from kanops.backends import loading
from kanops.backends.cpu import CpuBackend
from kanops.backends.eager.backend import PlainBackend
from kanops.backends.gpu import costs, tuning_cache
from kanops.backends.gpu.backend import GpuBackend
from kanops.backends.interface import Call
from kanops.cli import doctor, doctor_speed
from kanops.edges import Routing, RowList, Sizes

A100 = costs.describe_card("A100", 108, (8, 0), 1.555e12)
Right = PlainBackend


class WrongOutput(Right):
    def forward(self, call, y):
        super().forward(call, y)
        y[0, ..., -1] += 1


class WrongGradient(Right):
    def backward(self, *arguments):
        super().backward(*arguments)
        arguments[-1].weight.mul_(1.01)


class WontCompile(Right):
    def forward(self, *arguments):
        raise RuntimeError("ptxas failed")


class FailsAfterItsSelfCheck(Right):
    def forward(self, call, y):
        if call.sizes.rows == 4:
            raise RuntimeError("out of resources")
        super().forward(call, y)


class WrongRoutes(Right):
    def route(self, logits, chosen, pairs, bounds):
        super().route(logits, chosen, pairs, bounds)
        pairs.copy_(pairs.flip(0))


@pytest.fixture
def gpu(tmp_path, monkeypatch):
    """Returns a function that installs stand-ins for the back ends."""
    monkeypatch.setenv("KANOPS_CACHE", str(tmp_path))
    chooser = GpuBackend()
    chooser.card, chooser.is_capturing = lambda device: A100, lambda: False
    loaded = {"gpu": chooser, "plain": PlainBackend()}

    def install(**kinds):
        for name, kind in kinds.items():
            loaded[name] = kind()
            loaded[name].name = name
        return loaded

    with (
        mock.patch.object(loading, "_backend_or_reason", lambda n: loaded.get(n, "not built")),
        mock.patch.object(backends, "has_no_kernels", lambda x: False),
        mock.patch.object(
            backends,
            "choose",
            lambda x, edges: None if backends.forced_name() == "reference" else chooser,
        ),
    ):
        yield install


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (WrongOutput, "output is off"),
        (WrongGradient, "gradient of weight"),
        (WontCompile, "ptxas"),
        (FailsAfterItsSelfCheck, "out of resources"),
    ],
)
def test_a_failing_kernel_warns_once_and_falls_back(gpu, kind, cause):
    loaded = gpu(cuda=kind, triton=Right, gemm=Right)
    layer, x, dy = make("spline"), torch.randn(4, 5), torch.randn(4, 3)
    with kanops.backend("reference"):
        expected = step(layer, x, dy)
    state = torch.get_rng_state()
    with pytest.warns(kanops.FallbackWarning, match=f"cuda kernels for spline.*{cause}") as caught:
        torch.testing.assert_close(step(layer, x, dy), expected)
    assert len(caught) == 1 and torch.equal(torch.get_rng_state(), state)
    with counting(loaded["cuda"]) as wrong, counting(loaded["gemm"]) as right:
        torch.testing.assert_close(step(layer, x, dy), expected)
    failing = kind is WrongGradient
    assert (wrong[failing].call_count, right[failing].call_count) == (0, 1)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kind", [WrongOutput, WrongRoutes])
@pytest.mark.parametrize("name", ["cheby", "mixture"])
def test_the_last_resort_is_plain_pytorch(request, name, kind, compiled):
    module, x, dy = make(name), torch.randn(9, 5), torch.randn(9, 3)
    expected = step(module, x, dy)
    request.getfixturevalue("gpu")(triton=kind)
    if compiled:
        torch.compiler.reset()
        module.compile(backend="aot_eager", fullgraph=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.testing.assert_close(step(module, x, dy), expected, rtol=1e-4, atol=1e-4)
    told = any("plain PyTorch" in str(w.message) for w in caught)
    assert told == (kind is WrongOutput or name == "mixture")


@pytest.mark.parametrize("name", ["spline", "rbf", "meyer", "mixture"])
def test_right_kernels_pass_their_self_checks(gpu, name):
    gpu(cuda=CpuBackend, triton=CpuBackend, gemm=CpuBackend)
    module, x = make(name), torch.randn(9, 5)
    with mock.patch.object(backends, "NAMES", ("gpu", "reference")):
        assert_derivatives_match_reference(module, x, 3, "gpu")
    gpu(triton=Right, gemm=Right)["gpu"]._rankings.clear()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert module(x).dtype == torch.bfloat16


def test_threads_share_one_self_check(gpu):
    loaded, layer = gpu(triton=Right, gemm=Right), make("dog")
    with counting(loaded["triton"]) as (forward, _), ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(layer, [torch.ones(2, 5)] * 8)
    assert forward.call_count == 9 and all(torch.equal(first, other) for other in others)


def test_a_capture_uses_what_the_warm_up_checked_and_checks_nothing(gpu):
    loaded, warm, cold = gpu(triton=Right), make("dog"), make("morlet")
    warm(torch.zeros(2, 5))
    loaded["gpu"].is_capturing = lambda: True
    with counting(loaded["triton"]) as (forward, _):
        warm(torch.zeros(70, 5))
        with pytest.warns(kanops.FallbackWarning, match="no GPU kernel is ready"):
            cold(torch.zeros(2, 5))
    assert forward.call_count == 1


def call_of(rows, inputs, outputs, grid=5, dtype=torch.float32, groups=1, experts=0):
    edges, x = kanops.KANLinear(1, 1, grid)._edges(), torch.zeros(1)
    listed = experts and RowList(Routing(torch.zeros(1, 1), x, x, torch.zeros(experts + 1)), 0)
    return Call(Sizes(rows, groups, inputs, outputs, grid + 3), edges, x, (), dtype, listed or None)


@pytest.mark.parametrize(
    ("call", "chosen"),
    [
        (call_of(4096, 256, 256), "gemm"),
        (call_of(4096, 256, 256, grid=64), "cuda"),
        (call_of(4096, 256, 256, grid=64, dtype=torch.bfloat16), "gemm"),
        (call_of(65536, 16, 16, groups=8), "triton"),
        (call_of(4096, 256, 256, dtype=torch.bfloat16, experts=64), "triton"),
    ],
)
def test_the_cost_model(gpu, call, chosen):
    assert gpu()["gpu"].rank(call)[0] == chosen


def test_tf32_moves_a_fine_grid_to_the_library(gpu):
    call = call_of(4096, 256, 256, grid=32)
    assert gpu()["gpu"].rank(call)[0] == "cuda"
    torch.set_float32_matmul_precision("high")
    try:
        assert gpu()["gpu"].rank(call)[0] == "gemm"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_saved_winners_override_the_model_near_their_case_on_their_device(gpu):
    chooser, near, far = gpu()["gpu"], call_of(8192, 256, 200), call_of(1 << 20, 1024, 1024)
    winner = tuning_cache.Measurement(True, "float32", (4096, 1, 256, 256, 8), "triton")
    tuning_cache.save("T4", [winner])
    assert chooser.rank(near)[0] == "gemm"
    tuning_cache.save("A100", [winner])
    assert [chooser.rank(call)[0] for call in (near, far)] == ["triton", "gemm"]
    assert tuning_cache.look_up("T4", *winner[:3]) == "triton"


@pytest.mark.parametrize("text", ["", "[1]", '{"A100": [{"sizes": 0}]}'])
def test_a_damaged_file_of_winners_is_named_and_ignored(gpu, text):
    tuning_cache.path().write_text(text)
    with pytest.warns(kanops.FallbackWarning, match="damaged"):
        assert gpu()["gpu"].rank(call_of(4096, 256, 256))[0] == "gemm"


@pytest.mark.parametrize("kind", [CpuBackend, WrongOutput])
def test_doctor(gpu, capsys, kind):
    gpu(cpu=kind)
    assert doctor.examine() == (kind is CpuBackend)
    printed = capsys.readouterr().out
    assert "cuda: not usable" in printed and ("FAILED" in printed) == (kind is WrongOutput)


def test_doctor_times_the_back_ends_and_saves_the_winner(capsys, tmp_path, monkeypatch):
    backends.load("cpu")  # one of the timed columns
    monkeypatch.setenv("KANOPS_CACHE", str(tmp_path))
    monkeypatch.setattr(doctor_speed, "CASES", [doctor_speed.Case(8, 3, 2, 5)])
    monkeypatch.setattr(doctor_speed, "_COMPILING_SECONDS", 0)
    monkeypatch.setattr(costs, "GPU_BACKENDS", ("plain",))
    doctor_speed.report(device := torch.device("cpu"), save=True)
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "grid 5" in line]
    assert sum(bool(cell.strip()) for cell in line.split("|")) == 5
    assert (
        tuning_cache.look_up(doctor_speed.device_name(device), True, "float32", (8, 1, 3, 2, 8))
        == "plain"
    )
