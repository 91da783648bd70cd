"""The references against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from harness import make
from scipy import interpolate, special

import kanops
from kanops.reference import layer, wavelet
from kanops.reference.route import route
from kanops.reference.spline import spline_basis

X = torch.linspace(-3.1, 3.1, 201, dtype=torch.float64)


def basis_of(module):
    return layer.expand(X.unsqueeze(1), module.double()._edges())[:, 0].numpy()


@pytest.mark.parametrize("order", range(1, 6))
def test_splines(order):
    knots = (torch.rand(2 * order + 5, dtype=torch.float64) * 5 - 2.5).sort().values
    elements = [knots[m : m + order + 2].numpy() for m in range(order + 4)]
    expected = [
        interpolate.BSpline.basis_element(t, extrapolate=False)(X.numpy()) for t in elements
    ]
    actual = spline_basis(X.unsqueeze(1), knots.unsqueeze(0), order)[:, 0]
    np.testing.assert_allclose(actual, np.nan_to_num(expected).T, atol=1e-13)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (0, 0), (-0.5, -0.5), (0.3, 2.7)])
def test_jacobi(a, b):
    expected = special.eval_jacobi(np.arange(8), a, b, X.tanh().numpy()[:, None])
    np.testing.assert_allclose(
        basis_of(kanops.JacobiKANLinear(1, 1, 7, a, b)), expected, atol=1e-11
    )


@pytest.mark.parametrize("degree", [0, 1, 6])
def test_chebyshev_and_taylor(degree):
    n, x = np.arange(degree + 1), X.numpy()[:, None]
    np.testing.assert_allclose(
        basis_of(kanops.ChebyKANLinear(1, 1, degree)),
        special.eval_chebyt(n, np.tanh(x)),
        atol=1e-13,
    )
    np.testing.assert_allclose(basis_of(kanops.TaylorKANLinear(1, 1, degree)), x**n, rtol=1e-13)


def test_fourier_and_rbf():
    x = X.numpy()[:, None]
    waves = np.hstack([np.cos(x / 2), np.sin(x / 2), np.cos(3 * x), np.sin(3 * x)])
    np.testing.assert_allclose(basis_of(kanops.FourierKANLinear(1, 1, [0.5, 3])), waves, atol=1e-14)
    bumps = np.exp(-(((x - np.array([-2, 0, 2])) / 2) ** 2))
    np.testing.assert_allclose(basis_of(kanops.RBFKANLinear(1, 1, 3)), bumps, atol=1e-14)


def test_wavelets():
    u = X.numpy()
    bell = np.exp(-(u**2) / 2)
    hat = special.eval_hermitenorm(2, u) * bell / np.sqrt(special.gamma(2.5))
    np.testing.assert_allclose(wavelet.mexican_hat(X), hat, atol=1e-14)
    np.testing.assert_allclose(wavelet.dog(X), -special.eval_hermitenorm(1, u) * bell, atol=1e-14)
    np.testing.assert_allclose(wavelet.morlet(X), (np.exp(5j * u) * bell).real, atol=1e-14)
    for scale in (1, 0.01):
        np.testing.assert_allclose(
            wavelet.shannon(X * scale), special.spherical_jn(0, u * scale), atol=1e-14
        )
    v = np.abs(u).clip(max=1)
    taper = np.cos(np.pi / 2 * special.betainc(4, 4, (2 * v - 1).clip(0)))
    np.testing.assert_allclose(wavelet.meyer(X), np.sin(np.pi * v) * taper, atol=1e-13)


def test_routing():
    logits = torch.tensor([[1.0, 3, 3], [torch.nan, 0, -1], [5, 1, 2]])
    chosen, pairs, bounds = route(logits, 2)
    assert chosen.tolist() == [[1, 2], [1, 2], [0, 2]]
    assert (pairs.tolist(), bounds.tolist()) == ([4, 0, 2, 1, 3, 5], [0, 1, 3, 6])


def test_a_mixture_is_the_gated_sum_of_its_experts():
    mixture, x = (
        make("mixture-of-all", dtype=torch.float64),
        torch.randn(20, 5, dtype=torch.float64),
    )
    kept = (x @ mixture.gate_weight.T).topk(3)
    each = torch.stack([expert(x) for expert in mixture.experts], 1)
    expected = torch.einsum(
        "rk,rko->ro", kept.values.softmax(1), each[torch.arange(20).unsqueeze(1), kept.indices]
    )
    with kanops.backend("reference"):
        torch.testing.assert_close(mixture(x), expected)
