import torch

import kanops
from kanops import interpret


def test_importance_comes_from_the_given_data():
    layer, x = kanops.TaylorKANLinear(3, 1, 1), torch.randn(500, 3)
    layer.weight.data.copy_(torch.tensor([[[9.0, 2], [9, 0], [9, -1]]]))
    layer(100 * x)
    found, expected = (
        interpret.importance(layer, x),
        torch.tensor([2.0, 0, 1]) * x.std(0, correction=0),
    )
    torch.testing.assert_close(
        (found.edges[""][0], found.inputs, found.nodes[""][0]), (expected, expected, expected[0])
    )


def test_the_importance_of_inputs_is_exact_for_few_outputs():
    layer, x = kanops.TaylorKANLinear(2, 3, 1), torch.randn(20, 2)
    slopes = layer.weight.data[..., 1].normal_()
    expected = slopes.square().mean(0).sqrt() * x.std(0, correction=0)
    torch.testing.assert_close(interpret.importance(layer, x).inputs, expected)
