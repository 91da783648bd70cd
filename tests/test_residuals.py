import numpy as np
import pytest

from kanops.residuals import chance_of_noise


def test_noise_is_seldom_taken_for_structure():
    random = np.random.default_rng(0)
    chances = []
    for _ in range(100):
        x = random.normal(size=(200, 2))
        chances.append(chance_of_noise(x, random.standard_t(3, 200) * np.exp(x[:, 0])))
    assert np.mean(np.array(chances) < 0.05) <= 0.08


@pytest.mark.parametrize(
    "structure",
    [lambda a, b: 0.4 * a, lambda a, b: 0.5 * a * b, lambda a, b: 2 * np.sin(5 * a + 5 * b)],
)
def test_structure_under_noise_is_seen(structure):
    random = np.random.default_rng(0)
    x = random.normal(size=(500, 2))
    assert chance_of_noise(np.exp(9 * x), structure(*x.T) + random.normal(size=500)) < 1e-4
