"""The references against SciPy and closed forms."""

import numpy as np
from support.reference_bases import X, basis_of

import kanops


def test_fourier_and_rbf():
    x = X.numpy()[:, None]
    waves = np.hstack([np.cos(x / 2), np.sin(x / 2), np.cos(3 * x), np.sin(3 * x)])
    np.testing.assert_allclose(basis_of(kanops.FourierKANLinear(1, 1, [0.5, 3])), waves, atol=1e-14)
    bumps = np.exp(-(((x - np.array([-2, 0, 2])) / 2) ** 2))
    np.testing.assert_allclose(basis_of(kanops.RBFKANLinear(1, 1, 3)), bumps, atol=1e-14)
