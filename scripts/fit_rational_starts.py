"""Fits the coefficients with which `GroupRational` imitates swish and GELU, and prints them.

    python scripts/fit_rational_starts.py

A pretrained transformer's activations have outliers up to about 50. A fit on [-3, 3] alone is far
off there, and ruins such a model, so this one gives up a little near zero to follow the tails.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, ndtr

Function = Callable[[np.ndarray], np.ndarray]

ACTIVATIONS: dict[str, Function] = {"swish": lambda x: x * expit(x), "gelu": lambda x: x * ndtr(x)}

# Of ten pairs tried, this one moved MiniLM, distilgpt2 and SmolLM2 little, all three.
REACH = 30
DECAY = 1.5  # An error counts as this power of 1 / |x|, far from zero.

POINTS = 1000  # on each side of zero
NUMERATOR_GUESS = (0, 0.5, 0.3, 0.1, 0.01, 0.001)
DENOMINATOR_GUESS = (0.01, 0.1, 0.01, 0.001)
LEAST_DENOMINATOR = 1e-9  # At exactly 0, |b| has no gradient, and b would never train.


def evaluate(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    numerator, denominator = np.split(coefficients, [len(NUMERATOR_GUESS)])
    return np.polyval(numerator[::-1], x) / np.polyval([*denominator[::-1], 1], np.abs(x))


def fit(activation: Function) -> np.ndarray:
    half = np.sinh(np.linspace(0, np.arcsinh(REACH), POINTS))
    x = np.concatenate([-half[:0:-1], half])
    weights = (1 + x * x) ** (-DECAY / 2)
    least = [-np.inf] * len(NUMERATOR_GUESS) + [LEAST_DENOMINATOR] * len(DENOMINATOR_GUESS)
    return least_squares(
        lambda coefficients: weights * (evaluate(coefficients, x) - activation(x)),
        [*NUMERATOR_GUESS, *DENOMINATOR_GUESS],
        bounds=(least, np.inf),
        x_scale="jac",
    ).x


def main() -> None:
    for name, activation in ACTIVATIONS.items():
        coefficients = fit(activation)
        print(name, ", ".join(f"{value:.6g}" for value in coefficients))
        for reach in (3, 10, REACH):
            x = np.linspace(-reach, reach, POINTS)
            error = np.abs(evaluate(coefficients, x) - activation(x)).max()
            print(f"  within {error:.2g} up to {reach}")


if __name__ == "__main__":
    main()
