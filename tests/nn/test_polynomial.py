import numpy as np
import pytest
import torch
from torch import nn

import kanops
from kanops.ops.recurrences import FAMILIES

PELL = [(0, 1, 0), (2, 0, 0), (2, 0, -1)]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fresh_stack_keeps_its_signal(family):
    layers = [kanops.PolynomialKANLinear(64, 64, family=family) for _ in range(4)]
    assert 0.2 < nn.Sequential(*layers)(torch.randn(200, 64)).std(0).mean() < 2


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_a_callers_own_recurrence(form):
    layer, x = kanops.PolynomialKANLinear(3, 2, family=form(PELL), squash=False), torch.randn(5, 3)
    terms = torch.stack([x**0, 2 * x, 4 * x * x + 1], -1)
    torch.testing.assert_close(layer(x), torch.einsum("rin,oin->ro", terms, layer.weight))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "legndre"}, "family must be one of bessel"),
        ({"family": PELL, "degree": 4}, r"expected \(5, 3\)"),
        ({"family": [(0, 1)]}, r"\(degree \+ 1, 3\) table"),
        ({"family": [(0, 1, float("nan"))]}, "finite"),
        ({"family": torch.ones(2, 3, requires_grad=True)}, "would not train"),
        ({"alpha": 2}, "takes no alpha"),
        ({"family": "laguerre", "alpha": -1}, "above -1"),
        ({"family": "gegenbauer", "alpha": 0}, "vanish"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kanops.PolynomialKANLinear(3, 2, **options)
