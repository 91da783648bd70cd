"""Choosing a back end, checking it on first use, and falling back."""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from harness import counting, make, step

import kanops
from kanops import backends, doctor
from kanops.backends.cpu import CpuBackend
from kanops.backends.interface import UnavailableError


class WrongOutput(CpuBackend):
    def forward(self, call, y):
        super().forward(call, y)
        y[-1, -1] += 1


class WrongGradient(CpuBackend):
    def backward(self, *arguments):
        super().backward(*arguments)
        arguments[-1][0].mul_(1.01)


class WontCompile(CpuBackend):
    def forward(self, *arguments):
        raise RuntimeError("ptxas failed")


class WrongRoutes(CpuBackend):
    def route(self, logits, chosen, pairs, bounds):
        super().route(logits, chosen, pairs, bounds)
        pairs.copy_(pairs.flip(0))


@pytest.fixture
def gpu():
    """The GPU's dispatcher on CPU tensors, with stand-ins for its two back ends."""
    loaded = {}

    def install(**kinds):
        for name, kind in kinds.items():
            loaded[name] = kind()
            loaded[name].name = name
        return loaded

    def load(name):
        if name not in loaded:
            raise UnavailableError("not built")
        return loaded[name]

    with (
        mock.patch.object(backends, "load", load),
        mock.patch.object(backends, "choose", backends.choose_for_gpu),
        mock.patch.dict(backends._verdicts, clear=True),
    ):
        yield install


@pytest.mark.parametrize(
    ("kind", "cause"),
    [(WrongOutput, "output is off"), (WrongGradient, "gradient of weight"), (WontCompile, "ptxas")],
)
def test_a_wrong_kernel_warns_once_and_falls_back(gpu, kind, cause):
    loaded = gpu(triton=kind, cuda=CpuBackend)
    layer, x, dy = make("spline"), torch.randn(4, 5), torch.randn(4, 3)
    state = torch.get_rng_state()
    with pytest.warns(
        kanops.FallbackWarning, match=f"triton kernels for spline.*{cause}"
    ) as caught:
        first = step(layer, x, dy)
    assert len(caught) == 1 and torch.equal(torch.get_rng_state(), state)
    with counting(loaded["triton"]) as (wrong, _), counting(loaded["cuda"]) as (right, _):
        torch.testing.assert_close(step(layer, x, dy), first)
    assert (wrong.call_count, right.call_count) == (0, 1)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kind", [WrongOutput, WrongRoutes])
@pytest.mark.parametrize("name", ["cheby", "mixture"])
def test_the_last_resort_is_the_reference(request, name, kind, compiled):
    module, x, dy = make(name), torch.randn(9, 5), torch.randn(9, 3)
    expected = step(module, x, dy)
    request.getfixturevalue("gpu")(triton=kind)
    if compiled:
        torch.compiler.reset()
        module.compile(backend="aot_eager", fullgraph=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.testing.assert_close(step(module, x, dy), expected, rtol=1e-4, atol=1e-4)
    told = any("slow reference" in str(w.message) for w in caught)
    assert told == (kind is WrongOutput or name == "mixture")


@pytest.mark.parametrize(
    ("name", "chosen"), [("spline", "triton"), ("spline-fine", "cuda"), ("dog", "triton")]
)
def test_the_choice_by_shape_passes_its_check_under_any_mode(gpu, name, chosen):
    gpu(triton=CpuBackend, cuda=CpuBackend)
    edges = make(name)._edges()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert backends.choose(torch.zeros(2, 5), edges).name == chosen


def test_no_check_during_graph_capture(gpu):
    loaded, layer = gpu(triton=CpuBackend), make("cheby")
    with (
        mock.patch.object(backends, "_capturing", lambda x: True),
        counting(loaded["triton"]) as (forward, _),
        pytest.warns(kanops.FallbackWarning),
    ):
        layer(torch.zeros(2, 5))
    assert not forward.called and not backends._verdicts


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


def test_an_extension_from_other_sources_is_refused():
    with (
        mock.patch.object(backends.load("cpu").extension, "words", "kind variant"),
        pytest.raises(UnavailableError, match="install kanops again"),
    ):
        CpuBackend()


def test_a_back_end_without_derivatives_announces_the_reference_once(gpu):
    gpu(triton=CpuBackend)["triton"].derivatives = False
    layer, x = make("spline"), torch.zeros(2, 5, requires_grad=True)
    with pytest.warns(kanops.FallbackWarning, match="higher") as caught:
        for _ in range(2):
            torch.autograd.grad(layer(x).sum(), x, create_graph=True)
    assert len(caught) == 1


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


@pytest.mark.parametrize("kind", [CpuBackend, WrongOutput])
def test_doctor(gpu, capsys, kind):
    gpu(cpu=kind)
    assert doctor.examine() == (kind is CpuBackend)
    printed = capsys.readouterr().out
    assert "baseline" in printed and "cuda: not usable" in printed
    assert ("FAILED" in printed) == (kind is WrongOutput)


def test_a_sample_of_the_triton_kernels_compiles_for_real_gpus():
    pytest.importorskip("triton")
    script = Path(__file__).parents[1] / "scripts" / "compile_triton.py"
    result = subprocess.run([sys.executable, script, "--sample"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(target in result.stdout for target in ("sm_80", "sm_90", "gfx942"))
