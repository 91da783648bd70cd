import numpy as np
from scipy import special
from support.reference_bases import X

from kanops.reference import wavelet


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
