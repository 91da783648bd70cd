"""Whether residuals are noise, or still follow the inputs."""

import math
from itertools import combinations

import numpy as np

_MOST_ROWS = 4000
_MOST_PAIRED_COLUMNS = 8
_DEGREES = (2, 8)  # A low degree sees a bend soonest, and a high one a ripple or a bad end.
_ROWS_PER_DEGREE = 5
_LARGEST_RESIDUAL = 3  # In RMS. A stray row beyond it is no structure, and must not hide any.


def chance_of_noise(x: np.ndarray, residuals: np.ndarray) -> float:
    """Returns how likely noise is to show as much structure over the (rows, columns) of x.

    It looks for trends along each column, products of two, and a likeness between neighbours. All
    go by ranks, so that every decade of a column counts by its rows.
    """
    from scipy import stats

    x, residuals = x[:_MOST_ROWS], residuals[:_MOST_ROWS]
    x = x[:, np.ptp(x, axis=0) > 0]
    size = math.sqrt(np.mean(residuals**2))
    if not size or not x.size:
        return 1.0
    residuals = np.clip(residuals / size, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    places = 2 * (stats.rankdata(x, axis=0) - 0.5) / len(x) - 1
    legendre = np.polynomial.legendre.legvander
    designs = [
        legendre(column, degree)
        for column in places.T
        for degree in _DEGREES
        if degree * _ROWS_PER_DEGREE <= len(x)
    ]
    if _DEGREES[1] * _ROWS_PER_DEGREE * 2 <= len(x):
        for first, second in combinations(places.T[:_MOST_PAIRED_COLUMNS], 2):
            designs.append(np.polynomial.legendre.legvander2d(first, second, (3, 3)))
    chances = [_chance_of_trend(design, residuals) for design in designs]
    chances.append(float(stats.norm.sf(_score_neighbours(places, residuals))))
    return min(1.0, len(chances) * min(chances))


def _chance_of_trend(design: np.ndarray, residuals: np.ndarray) -> float:
    """It is the score test of a regression, in the form that allows for uneven noise."""
    from scipy import stats

    products = design * residuals[:, None]
    solution, _, rank, _ = np.linalg.lstsq(products, np.ones(len(design)), rcond=None)
    return float(stats.chi2.sf((products @ solution).sum(), max(rank, 1)))


def _score_neighbours(places: np.ndarray, residuals: np.ndarray) -> float:
    """Returns the sum of the products of nearest neighbours' residuals, in standard errors."""
    from scipy.spatial import KDTree

    rows = np.arange(len(places))
    nearest = KDTree(places).query(places, 2)[1]
    others = np.where(nearest[:, 0] == rows, nearest[:, 1], nearest[:, 0])
    pairs = np.unique(np.sort(np.stack([rows, others], 1), 1), axis=0)
    # Rows that are the same in every way are copies, and say nothing about each other.
    first, second = residuals[pairs].T
    products = (first * second)[(first != second) | (np.abs(first) == _LARGEST_RESIDUAL)]
    return float(products.sum() / (math.sqrt((products**2).sum()) or 1))
