import torch
from support.fitted_networks import fitted

import kanops
from kanops import interpret


def test_a_square_reads_as_one_with_no_data_given():
    layer, x = kanops.TaylorKANLinear(1, 1).double(), torch.linspace(-1, 1, 99).double()[:, None]
    layer.weight.data.copy_(torch.tensor([0.0, 0, 1]))
    assert str(interpret.formula(interpret.symbolize(layer, x), ["y"])[0]) == "y**2"


def test_a_curve_that_is_straight_within_the_noise_is_a_line():
    model, x, y = fitted(lambda a, b, c: -0.8 * a, noise=0.3)
    report = interpret.symbolize(model, x, y).report
    assert (report.functions, report.numeric) == ({"x": 1}, [])
