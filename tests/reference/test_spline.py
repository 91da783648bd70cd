import numpy as np
import pytest
import torch
from scipy import interpolate
from support.reference_bases import X

from kanops.reference.spline import spline_basis


@pytest.mark.parametrize("order", range(1, 6))
def test_splines(order):
    knots = (torch.rand(2 * order + 5, dtype=torch.float64) * 5 - 2.5).sort().values
    elements = [knots[m : m + order + 2].numpy() for m in range(order + 4)]
    expected = [
        interpolate.BSpline.basis_element(t, extrapolate=False)(X.numpy()) for t in elements
    ]
    actual = spline_basis(X.unsqueeze(1), knots.unsqueeze(0), order)[:, 0]
    np.testing.assert_allclose(actual, np.nan_to_num(expected).T, atol=1e-13)
