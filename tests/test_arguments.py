import pytest
from torch import nn

import kanops


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kanops.KANLinear(0, 3), "in_features must be at least 1"),
        (lambda: kanops.KANLinear(2, 3.5), "out_features must be an integer"),
        (lambda: kanops.KANLinear(2, 3, spline_order=6), "from 1 to 5"),
        (lambda: kanops.KANLinear(2, 3, grid_range=[1, -1]), "the lower first"),
        (lambda: kanops.KANLinear(2, 3, base_activation=nn.ReLU()), "not an instance"),
        (lambda: kanops.KAN([3]), "an input and an output width"),
        (lambda: kanops.JacobiKANLinear(2, 3, a=-1), "above -1"),
        (lambda: kanops.FourierKANLinear(2, 3, []), "one or more"),
        (lambda: kanops.RBFKANLinear(2, 3, width=0), "positive"),
        (lambda: kanops.WaveletKANLinear(2, 3, "haar"), "mexican_hat"),
        (lambda: kanops.MixtureOfKAN(2, 3, top_k=5), "from 1 to 4"),
        (lambda: kanops.MixtureOfKAN(2, 3, ["spline", "haar"]), "got 'haar'"),
        (lambda: kanops.MixtureOfKAN(2, 3, [nn.Linear(2, 4)], 1), "must map 2 to 3"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
