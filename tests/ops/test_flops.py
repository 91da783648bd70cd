import pytest
import torch
from harness import make
from torch.utils.flop_counter import FlopCounterMode

import kanops


@pytest.mark.parametrize(
    ("name", "products"), [("spline", 5), ("spline-fine", 5), ("cheby", 6), ("dog", 1)]
)
def test_flop_counter(name, products, x):
    layer, one_pass = make(name), 2 * 7 * 5 * 3 * products
    with FlopCounterMode(display=False) as counter:
        y = layer(x.requires_grad_())
        assert counter.get_total_flops() == one_pass
        y.sum().backward()
    assert counter.get_total_flops() == 3 * one_pass


def test_flop_counter_sees_only_the_chosen_experts(x):
    mixture = kanops.MixtureOfKAN(5, 3, experts=("spline",) * 4, top_k=1, noisy=False)
    with FlopCounterMode(display=False) as counter:
        mixture(x)
    assert counter.get_flop_counts()["Global"][torch.ops.kanops.layer] == 2 * 7 * 5 * 3 * 5
