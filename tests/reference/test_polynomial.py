import numpy as np
import pytest
from scipy import special
from support.reference_bases import X, basis_of

import kanops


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


def bessel(n, z):
    k = np.arange(n + 1)
    sizes = special.factorial(n + k) / (special.factorial(n - k) * special.factorial(k) * 2.0**k)
    return np.polyval(sizes[::-1], z)


def by_binet(n, z, sign):
    root = np.sqrt(z * z + 4)
    return (((z + root) / 2) ** n + sign * ((z - root) / 2) ** n) / (root if sign < 0 else 1)


@pytest.mark.parametrize("degree", [0, 1, 7])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, special.eval_legendre),
        ({"family": "chebyshev"}, special.eval_chebyt),
        ({"family": "chebyshev_u"}, special.eval_chebyu),
        ({"family": "gegenbauer", "alpha": 3}, lambda n, z: special.eval_gegenbauer(n, 3, z)),
        ({"family": "hermite"}, special.eval_hermite),
        ({"family": "hermite_e"}, special.eval_hermitenorm),
        ({"family": "laguerre"}, special.eval_laguerre),
        ({"family": "laguerre", "alpha": -0.5}, lambda n, z: special.eval_genlaguerre(n, -0.5, z)),
        ({"family": "bessel"}, bessel),
        ({"family": "lucas"}, lambda n, z: by_binet(n, z, 1)),
        ({"family": "fibonacci"}, lambda n, z: by_binet(n, z, -1)),
        ({"family": "taylor"}, lambda n, z: np.arctanh(z) ** n),
    ],
)
def test_the_named_families(options, expected, degree):
    terms = np.stack([expected(n, X.tanh().numpy()) for n in range(degree + 1)], -1)
    layer = kanops.PolynomialKANLinear(1, 1, degree, **options)
    np.testing.assert_allclose(basis_of(layer), terms, rtol=1e-9, atol=1e-9)
