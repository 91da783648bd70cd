"""Only products and results are rounded to half precision, on every back end."""

from importlib.util import find_spec

import pytest
import torch
from harness import make

import kanops

GPU = "cuda" if torch.cuda.is_available() else "cpu"
PLACES = [("cpu", "cpu"), ("reference", "cpu"), ("plain", "cpu")]
PLACES += [("gemm", GPU), ("triton", GPU)] if find_spec("triton") else []
pytestmark = pytest.mark.parametrize(("backend", "device"), PLACES)


def test_autocast_finds_the_span_in_float32(backend, device, rounds_as_a_gpu):
    layer, x = make("spline", 4, 8, grid_size=100), 2 * torch.rand(16, 4) - 1
    expected = layer(x)
    with kanops.backend(backend), torch.autocast(device, torch.bfloat16):
        actual = layer.to(device)(x.to(device))
    assert actual.dtype == torch.bfloat16
    assert (actual.cpu() - expected).norm() < 0.005 * expected.norm()


@pytest.mark.parametrize("autocast", [False, True])
def test_powers_beyond_float16_do_not_overflow(backend, device, autocast):
    dtype = torch.float32 if autocast else torch.float16
    layer = kanops.TaylorKANLinear(1, 1, degree=4, device=device, dtype=dtype)
    layer.weight.data.fill_(2**-10)
    x = torch.full((1, 1), 20.0, device=device, dtype=dtype, requires_grad=True)
    with kanops.backend(backend), torch.autocast(device, torch.float16, enabled=autocast):
        y = layer(x)
    y.backward(torch.full_like(y, 2**-4))
    assert y.item() == pytest.approx(168421 / 1024, rel=1e-3)
    assert layer.weight.grad[0, 0, 4].item() == pytest.approx(1e4, rel=1e-3)


def test_second_derivatives_under_autocast(backend, device):
    layer, x = make("cheby", 2, 1).to(device), torch.randn(3, 2, device=device, requires_grad=True)

    def bend(lowered):
        with kanops.backend(backend), torch.autocast(device, torch.bfloat16, enabled=lowered):
            y = layer(x)
        (slope,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        return torch.autograd.grad(slope.sum(), x)[0]

    torch.testing.assert_close(bend(True), bend(False), rtol=1e-4, atol=1e-4)
