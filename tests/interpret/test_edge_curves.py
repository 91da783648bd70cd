import pytest
import torch
from support.networks import EVERY

from kanops import interpret


@pytest.mark.parametrize("name", EVERY)
def test_curves_and_bias_sum_to_the_output(name):
    layer = EVERY[name]()
    x = torch.randn(9, *layer.input_shape)
    values, bias = interpret.curves(layer, x)
    torch.testing.assert_close(values.sum(-1) + bias, layer(x), rtol=1e-4, atol=1e-4)
