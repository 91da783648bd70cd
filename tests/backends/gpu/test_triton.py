"""The Triton kernels through the same harness, on a GPU or else in the interpreter."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch
from harness import (
    MODULES,
    assert_derivatives_match_reference,
    assert_matches_reference,
    assert_rational_matches_reference,
    assert_routes_like_reference,
    counting,
    make,
    step,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ridges import Ridges

import kanops
from kanops import backends
from kanops.backends import self_check
from kanops.bases import PROFILES, WAVELETS

pytestmark = [
    pytest.mark.usefixtures("unwritten_is_nan"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:triton"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def on_each_backend(*names):
    pairs = [
        (n, s) for n in names for s in ("triton", "gemm") if s == "triton" or n not in WAVELETS
    ]
    return pytest.mark.parametrize(("name", "backend_name"), pairs)


def check(name, backend_name, rows, inputs, outputs, dtype=torch.float32, **grouped):
    module = make(name, inputs, outputs, dtype=dtype, **grouped).to(DEVICE)
    x = 1.3 * torch.randn(rows, *grouped.values(), inputs)
    assert_matches_reference(module, x.to(DEVICE, dtype), backend_name)


@on_each_backend(*MODULES)
def test_every_layer(name, backend_name):
    check(name, backend_name, 13, 3, 5)


@on_each_backend("spline-uneven", "taylor", "jacobi", "fourier", "rbf", *WAVELETS)
def test_third_derivatives(name, backend_name):
    layer, x = make(name, 2, 1).to(DEVICE), 1.3 * torch.randn(4, 2, device=DEVICE)
    assert_derivatives_match_reference(layer, x, 3, backend_name)


@on_each_backend("spline-uneven", "jacobi", "mexican_hat")
@settings(max_examples=2)
@given(rows=st.integers(1, 30), inputs=st.integers(1, 9), outputs=st.integers(1, 9))
def test_any_shape_with_groups(name, backend_name, rows, inputs, outputs):
    check(name, backend_name, rows, inputs, outputs, groups=2)


@pytest.mark.parametrize("shape", [(130, 2, 3), (3, 17, 35)], ids=str)
@on_each_backend("spline-order1", "cheby", "dog", "mixture-top1")
def test_several_tiles_shares_and_chunks(name, backend_name, shape):
    with mock.patch.object(backends.load("gemm"), "workspace_bytes", 4000):
        check(name, backend_name, *shape)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(("top_k", "workspace"), [(1, 1 << 20), (3, 3000)])
def test_experts_of_one_kind_run_together(top_k, workspace, dtype):
    experts = ["taylor", "spline", "spline", "spline", "linear", "linear"]
    mixture = make("mixture", 3, 5, experts=experts, top_k=top_k, dtype=dtype).to(DEVICE)
    mixture.experts[2].grid.mul_(0.8)
    x, gemm = torch.randn(45, 3).to(DEVICE, dtype), backends.load("gemm")
    if dtype is torch.bfloat16:  # Logits that are whole numbers choose alike in any precision.
        x = x.round()
        mixture.gate_weight.data.round_()
    with (
        mock.patch.object(gemm, "workspace_bytes", workspace),
        mock.patch.object(gemm, "backward_together", wraps=gemm.backward_together) as together,
    ):
        assert_matches_reference(mixture, x, "gemm")
    assert [len(call.args[0]) for call in together.call_args_list] == [3, 2]


def test_a_wide_mixture_spans_the_grouped_kernels_tiles():
    mixture = make("mixture", 50, 131, experts=["taylor"] * 2, top_k=1).to(DEVICE)
    assert_matches_reference(mixture, torch.randn(80, 50, device=DEVICE), "gemm")


@pytest.mark.parametrize("groups", [{}, {"groups": 2}], ids=str)
def test_a_layer_that_is_cut_by_inputs(groups):
    with mock.patch.object(backends.load("gemm"), "workspace_bytes", 1500):
        check("spline-uneven", "gemm", 6, 25, 3, **groups)


@on_each_backend(*PROFILES)
def test_ridges(name, backend_name):
    layer = Ridges(name, 3, 2, groups=2).to(DEVICE)
    assert_matches_reference(layer, torch.randn(5, 2, 3, device=DEVICE), backend_name)
    layer = Ridges(name, 2, 1).to(DEVICE)
    assert_derivatives_match_reference(layer, torch.randn(6, 2, device=DEVICE), 3, backend_name)


@pytest.mark.usefixtures("rounds_as_a_gpu")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("is_signed", [False, True])
def test_the_rational_kernels(dtype, is_signed):
    for shape, groups in [((3,), 3), ((47, 26), 2), ((1, 600), 1)]:
        assert_rational_matches_reference(shape, groups, dtype, is_signed, "triton", DEVICE)


@on_each_backend("fourier")
def test_an_ensemble_whose_tables_differ(name, backend_name):
    members, x = [make(name, 2, 2).to(DEVICE) for _ in range(2)], torch.randn(3, 2, device=DEVICE)
    members[1].frequencies.mul_(0.9)
    run = torch.func.vmap(lambda *state: torch.func.functional_call(members[0], state, x))
    with kanops.backend(backend_name):
        y = run(*torch.func.stack_module_state(members))
    torch.testing.assert_close(y, torch.stack([m(x) for m in members]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@on_each_backend("spline", "taylor", "rbf", "mexican_hat")
def test_half_precision(name, backend_name, dtype):
    check(name, backend_name, 13, 3, 5, dtype)


@on_each_backend("mixture")
def test_autocast_mixture(name, backend_name):
    mixture, x = make(name, top_k=4).to(DEVICE), torch.randn(9, 5, device=DEVICE)
    with kanops.backend("reference"):
        expected = step(mixture, x, torch.ones(9, 3))
    with kanops.backend(backend_name), torch.autocast(DEVICE, torch.float16):
        actual = step(mixture, x, torch.ones(9, 3))
    assert actual["y"].dtype == torch.float16
    for key, value in expected.items():
        bound = 8 * torch.finfo(torch.float16).eps * float(value.abs().max())
        torch.testing.assert_close(actual[key].float(), value, rtol=0, atol=bound)


@on_each_backend("spline-order1", "spline-uneven")
def test_at_the_knots(name, backend_name):
    layer = make(name, 2, 3).to(DEVICE)
    assert_matches_reference(layer, layer.grid.T, backend_name)


@on_each_backend("spline", "fourier", "meyer", "mixture-top1")
def test_nan_spoils_only_its_row(name, backend_name):
    module, x = make(name, 2, 3).to(DEVICE), torch.randn(4, 2, device=DEVICE)
    x[1, 0] = torch.nan
    with kanops.backend(backend_name):
        assert module(x).isnan().tolist() == [[row == 1] * 3 for row in range(4)]


@pytest.mark.parametrize(("setting", "precision"), [("highest", "ieee"), ("high", "tf32")])
def test_products_follow_torchs_tf32_setting(setting, precision):
    from kanops.triton_kernels import tiling

    layer = make("taylor").to(DEVICE)
    torch.set_float32_matmul_precision(setting)
    try:
        with kanops.backend("triton"), mock.patch.object(tiling, "launch") as launch:
            layer(torch.zeros(2, 5, device=DEVICE))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert launch.call_args.args[3]["PRECISION"] == ("ieee" if torch.version.hip else precision)


def test_routing():
    assert_routes_like_reference(backends.load("triton"), DEVICE)


@on_each_backend("taylor")
def test_threads_share_the_kernels(name, backend_name):
    layer, x = make(name, 2, 3).to(DEVICE), torch.randn(4, 2, device=DEVICE)

    def run(_):
        with kanops.backend(backend_name):
            return layer(x)

    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(list(pool.map(run, range(3))), [layer(x)] * 3)


@pytest.mark.parametrize("rows", [1, 16, 5000])
@on_each_backend("spline", "dog", "mixture-top1")
def test_a_self_check_runs_the_binaries_of_the_real_call(name, backend_name, rows):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import JITFunction, create_function_from_signature

    from kanops.triton_kernels import tiling

    def binaries(launch):
        found = set()
        for (kernel, _, arguments, options), _ in launch.call_args_list:
            real = kernel if DEVICE == "cuda" else JITFunction(kernel.fn, **kernel.kwargs)
            compiler = make_backend(GPUTarget("cuda", 80, 32))
            bind = create_function_from_signature(real.signature, real.params, compiler)
            found.add((kernel.fn.__name__, str(bind(*arguments, **options)[1:])))
        launch.reset_mock()
        return found

    backend, module = backends.load(backend_name), make(name, 16, 7).to(DEVICE)
    x = torch.randn(16 * rows + 1, device=DEVICE)[1:].view(rows, 16)  # and not aligned
    with (
        kanops.backend(backend_name),
        mock.patch.object(tiling, "launch") as launch,
        mock.patch.object(backend, "route", backends.load("plain").route),
    ):
        with counting(backend) as (forward, backward):
            step(module, x, torch.zeros(rows, 7))
        real = binaries(launch)
        for call in forward.call_args_list:
            self_check.find_layer_fault(backend, call.args[0], None)
        for (call, _, dx, grads), _ in backward.call_args_list:
            self_check.find_layer_fault(backend, call, self_check.list_wanted(dx, grads))
        assert real and binaries(launch) == real


def test_a_sample_compiles_for_real_gpus():
    script = Path(__file__).parents[3] / "scripts" / "gpu_report.py"
    result = subprocess.run([sys.executable, script, "--sample"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(target in result.stdout for target in ("sm_80", "sm_90", "gfx942"))


def test_a_mixture_step_never_reads_the_device():
    """On meta tensors, anything that would synchronise raises."""
    from kanops.triton_kernels import tiling

    mixture = make("mixture-of-all", noisy=True).to("meta")
    with (
        mock.patch.object(backends, "choose", lambda x, edges: backends.load("triton")),
        mock.patch.object(tiling, "launch") as launch,
    ):
        y = mixture(torch.empty(300, 5, device="meta", requires_grad=True))
        (y.sum() + kanops.balance_loss(mixture)).backward()
    assert len({call.args[0] for call in launch.call_args_list}) == 10


@pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
def test_a_mixture_step_in_a_cuda_graph():
    mixture = make("mixture-of-all").cuda()
    x, dy = torch.randn(300, 5, device="cuda"), torch.randn(300, 3, device="cuda")
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        stream.wait_stream(torch.cuda.default_stream())
        step(mixture, x, dy)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=stream):
        captured = step(mixture, x, dy)
    x.normal_()
    graph.replay()
    torch.testing.assert_close(captured, step(mixture, x, dy))
