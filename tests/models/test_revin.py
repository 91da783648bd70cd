import torch

from kanops import models


def test_revin_undoes_itself():
    revin, x = models.RevIN(3), 5 + 3 * torch.randn(2, 3, 20)
    revin.weight.data.uniform_(0.5, 2), revin.bias.data.normal_()
    values, level, scale = revin(x)
    torch.testing.assert_close(level + scale * values, x)
    torch.testing.assert_close(values.mean(-1), revin.bias.T.expand(2, 3))
