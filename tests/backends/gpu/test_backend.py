"""Choosing a GPU back end, its self-check, and falling back, with stand-ins on CPU tensors."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from harness import assert_derivatives_match_reference, counting, make, step
from support.stand_in_gpu import Right, WrongOutput

import kanops
from kanops import backends
from kanops.backends.cpu import CpuBackend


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


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (WrongOutput, "output is off"),
        (WrongGradient, "gradient of weight"),
    ],
)
def test_a_wrong_kernel_warns_once_and_falls_back(gpu, kind, cause):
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


@pytest.mark.parametrize(
    ("kind", "cause"), [(WontCompile, "ptxas"), (FailsAfterItsSelfCheck, "out of resources")]
)
@torch.no_grad()
def test_a_kernel_that_keeps_raising_is_tried_ever_more_rarely(gpu, kind, cause):
    loaded = gpu(triton=kind)
    layer, x, tries = make("dog"), torch.randn(4, 5), []
    with pytest.warns(kanops.FallbackWarning) as caught:
        for step_number in range(80):
            with counting(loaded["triton"]) as (forward, _):
                y = layer(x)
            tries += [step_number] * forward.called
    assert tries == [0, 1, 9, 73]
    assert sum(cause in str(warning.message) for warning in caught) == 1
    with kanops.backend("reference"):
        torch.testing.assert_close(y, layer(x))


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
    gpu(triton=Right, gemm=Right)["gpu"]._plans.clear()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert module(x).dtype == torch.bfloat16


def test_layers_of_other_sizes_share_a_self_check(gpu):
    loaded = gpu(triton=Right)
    with counting(loaded["triton"]) as (forward, _), pytest.warns(kanops.FallbackWarning):
        for inputs, outputs, grid in [(2, 5, 5), (33, 1, 20), (16, 40, 3)]:
            make("spline", inputs, outputs, grid_size=grid)(torch.randn(3, inputs))
    assert forward.call_count == 1 + 3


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
