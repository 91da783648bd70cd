import numpy as np
import pytest
import torch
from support.networks import F64

import kanops
from kanops import interpret


def test_the_sparsity_penalty_has_its_true_gradient():
    model, x = kanops.KAN([2, 3, 1], **F64), torch.rand(20, 2, **F64)
    weight = model.layers[0].base_weight
    assert torch.autograd.gradcheck(lambda _: interpret.l1_entropy_penalty(model, x), weight)


def test_penalties():
    layer, x = kanops.TaylorKANLinear(2, 1, 1), torch.tensor([[1.0, -1.0]])
    layer.weight.data.copy_(torch.tensor([[[0.0, 2], [0, 2]]]))
    assert interpret.l2_penalty(layer) == 4
    assert interpret.l1_entropy_penalty(layer, x).item() == pytest.approx(4 + 2 * np.log(2))
    layer.weight.data.zero_()
    interpret.l1_entropy_penalty(layer, x).backward()
    assert layer.weight.grad.isfinite().all()
