"""The Triton kernels through the same harness, on a GPU or else in the interpreter."""

from functools import partial
from unittest import mock

import pytest
import torch
from harness import (
    FAMILIES,
    LAYERS,
    MODULES,
    assert_matches_reference,
    assert_routes_like_reference,
    make,
    step,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import kanops
from kanops import backends

triton = pytest.importorskip("triton")
pytestmark = [
    pytest.mark.usefixtures("unwritten_is_nan"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:triton"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def check(name, rows, inputs, outputs, dtype=torch.float32, **grouped):
    module = make(name, inputs, outputs, dtype=dtype, **grouped).to(DEVICE)
    x = 1.3 * torch.randn(rows, *grouped.values(), inputs)
    assert_matches_reference(module, x.to(DEVICE, dtype), "triton")


@pytest.mark.parametrize("name", MODULES)
def test_every_layer(name):
    check(name, 19, 3, 5)


@pytest.mark.parametrize("name", ["spline-uneven", "jacobi", "mexican_hat"])
@settings(max_examples=3)
@given(
    rows=st.integers(1, 70),
    inputs=st.integers(1, 9),
    outputs=st.integers(1, 20),
    groups=st.integers(1, 2),
)
def test_any_shape_with_groups(name, rows, inputs, outputs, groups):
    check(name, rows, inputs, outputs, groups=groups)


@pytest.mark.parametrize("shape", [(200, 2, 3), (5, 35, 67)], ids=str)
@pytest.mark.parametrize("name", ["spline-order1", "taylor", "dog", "mixture-top1"])
def test_several_tiles_and_shares(name, shape):
    check(name, *shape)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("name", [name for name in FAMILIES if name in LAYERS])
def test_half_precision(name, dtype):
    check(name, 19, 3, 5, dtype)


def test_autocast_mixture():
    mixture, x = make("mixture", top_k=4).to(DEVICE), torch.randn(9, 5, device=DEVICE)
    with kanops.backend("reference"):
        expected = step(mixture, x, torch.ones(9, 3))
    with kanops.backend("triton"), torch.autocast(DEVICE, torch.float16):
        actual = step(mixture, x, torch.ones(9, 3))
    assert actual["y"].dtype == torch.float16
    for name, value in expected.items():
        bound = 8 * torch.finfo(torch.float16).eps * float(value.abs().max())
        torch.testing.assert_close(actual[name].float(), value, rtol=0, atol=bound)


@pytest.mark.parametrize("name", ["spline-order1", "spline-uneven"])
def test_at_the_knots(name):
    layer = make(name, 2, 3).to(DEVICE)
    assert_matches_reference(layer, layer.grid.T, "triton")


@pytest.mark.parametrize("name", ["spline", "fourier", "meyer", "mixture-top1"])
def test_nan_spoils_only_its_row(name):
    module, x = make(name, 2, 3).to(DEVICE), torch.randn(4, 2, device=DEVICE)
    x[1, 0] = torch.nan
    with kanops.backend("triton"):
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


@pytest.mark.parametrize("winner", [0, 1, 2])
@pytest.mark.parametrize("name", ["taylor", "dog"])
def test_each_autotuned_tile(name, winner):
    from kanops.triton_kernels import tiling

    timed = []

    def stopwatch(run, quantiles):
        run()
        timed.append(run)
        return [float(len(timed) % 3 != winner)] * len(quantiles)

    with (
        mock.patch.object(tiling, "_may_tune", lambda: True),
        mock.patch.dict(tiling._tuners, clear=True),
        mock.patch.object(triton, "autotune", partial(triton.autotune, do_bench=stopwatch)),
    ):
        check(name, 40, 2, 3)
    assert len(timed) >= 4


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
    assert len({call.args[0] for call in launch.call_args_list}) == 8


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
