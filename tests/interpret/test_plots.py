import io

import pytest
import torch

from kanops import interpret, models


@pytest.mark.parametrize("view", ["network", "lags", "experts", "parts", "paths"])
def test_figures(view):
    figure = interpret.plot(models.RMoK(8, 4, 2), torch.randn(30, 8, 2), view, names=["$a^$", "b"])
    figure.savefig(io.BytesIO())
    assert any(axes.lines or axes.images for axes in figure.axes)
