"""The rational kernels against the float64 reference, and that against NumPy."""

from unittest import mock

import numpy as np
import pytest
import torch
from harness import assert_rational_matches_reference, counting, draw_rational, spying_on, step
from torch.nn.functional import linear

import kanops
from kanops import functional
from kanops.ops.rational import rational_linear
from kanops.reference.rational import rational as by_formula

SHAPES = [((5,), 1), ((3, 7, 24), 8), ((9, 35), 35), ((1100, 66), 2), ((0, 8), 4)]


def test_the_reference():
    x, a, b = draw_rational((7, 6), 2, torch.float64)
    y = by_formula(x, torch.cat([a, b.abs()], 1))
    for channel, column in enumerate(x.T.numpy()):
        top = np.polyval(a[channel // 3].flip(0), column)
        bottom = np.polyval([*b[channel // 3].abs().flip(0), 1], abs(column))
        np.testing.assert_allclose(y[:, channel], top / bottom, rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("is_signed", [False, True])
def test_the_cpu_kernel(cpu, dtype, is_signed):
    for shape, groups in SHAPES:
        assert_rational_matches_reference(shape, groups, dtype, is_signed, "cpu")


def test_the_plain_back_end():
    for shape, groups in SHAPES[:2]:
        assert_rational_matches_reference(shape, groups, torch.float32, False, "plain")


def test_the_bits_do_not_depend_on_the_threads(threads):
    tensors = [t.requires_grad_() for t in draw_rational((3000, 48), 4, torch.float32)]
    results = []
    for count in (1, 3):
        threads(count)
        results.append(torch.autograd.grad(functional.rational(*tensors).sum(), tensors))
    assert all(map(torch.equal, *results))


def test_strided_inputs_and_nan():
    x, a, b = draw_rational((6, 6), 2, torch.float32)
    x[1, 2] = torch.nan
    y = functional.rational(x.T, a, b)
    assert y.isnan().nonzero().tolist() == [[2, 1]]
    torch.testing.assert_close(y, functional.rational(x.T.contiguous(), a, b), equal_nan=True)


def draw_layer():
    _, *coefficients = draw_rational((4,), 2, torch.float64)
    tensors = (torch.randn(2, 3, 4), *coefficients, torch.randn(3, 4), torch.randn(3))
    return [t.double().requires_grad_() for t in tensors]


def test_the_fused_layer_against_finite_differences():
    with spying_on("rational") as kernel:
        assert torch.autograd.gradcheck(rational_linear, draw_layer(), check_batched_grad=True)
    assert kernel.called
    assert torch.autograd.gradgradcheck(rational_linear, draw_layer())


def test_the_products_on_the_dense_engine(cpu):
    layer, x, dy = kanops.RationalKANLinear(72, 65), torch.randn(1801, 72), torch.randn(1801, 65)
    results = []
    for outruns_mkl in (False, True):
        with mock.patch.object(cpu, "outruns_mkl", outruns_mkl), counting(cpu) as (_, backward):
            results.append(step(layer, x, dy))
        assert backward.called == outruns_mkl
    for name, expected in results[0].items():
        assert (results[1][name] - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("wanted", [(0,), (1, 2), (3,), (4,)], ids=str)
def test_any_share_of_the_gradients(wanted):
    tensors = [t.requires_grad_(n in wanted) for n, t in enumerate(draw_layer())]
    leaves = [tensors[n] for n in wanted]
    apart = linear(functional.rational(*tensors[:3]), *tensors[3:])
    torch.testing.assert_close(
        torch.autograd.grad(rational_linear(*tensors).relu_().sum(), leaves),
        torch.autograd.grad(apart.relu().sum(), leaves),
    )


@pytest.mark.parametrize("build", [kanops.GroupRational, lambda: kanops.RationalKANLinear(16, 4)])
def test_only_x_is_saved(build):
    x, saved = torch.randn(100, 16, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        build()(x)
    assert {t.data_ptr() for t in saved if t.numel() > 100} == {x.data_ptr()}
