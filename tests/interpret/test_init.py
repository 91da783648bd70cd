import pytest
import torch
from harness import make
from torch import nn

from kanops.interpret import formula, prune, symbolize


def test_errors():
    x = torch.randn(9, 5)
    with pytest.raises(ValueError, match="no kanops layer"):
        prune(nn.Linear(5, 1), x)
    with pytest.raises(ValueError, match="finite"):
        symbolize(make("spline"), x / 0)
    with pytest.raises(ValueError, match="use by='edge'"):
        prune(make("spline"), x, by="node")
    with pytest.raises(TypeError, match="symbolize"):
        formula(make("spline"))
    with pytest.raises(ValueError, match="5 different names"):
        formula(symbolize(make("taylor"), x), ["a"])
