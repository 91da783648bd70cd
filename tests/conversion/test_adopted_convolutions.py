import pytest
import torch
from support.foreign_layers import BasisConv, PatchConv, close

import kanops

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")


@pytest.mark.parametrize("change", [kanops.convert, kanops.accelerate])
@pytest.mark.parametrize("padding", [0, 2])
@pytest.mark.parametrize("kind", [BasisConv, PatchConv])
def test_convolutions(kind, padding, change):
    host, x = kind(padding).eval(), torch.randn(2, 4, 7, 6)
    expected = host(x)
    ours = change(host)
    assert type(ours).__module__.startswith("kanops")
    close(ours(x), expected)
