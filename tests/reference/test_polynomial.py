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
