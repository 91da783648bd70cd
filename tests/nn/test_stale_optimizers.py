import warnings

import pytest
import torch

import kanops


def test_an_optimiser_hears_of_a_replaced_parameter():
    refined, layer = kanops.KANLinear(2, 1, 10), kanops.KANLinear(2, 1)
    with warnings.catch_warnings(action="error"):
        kanops.KANLinear(2, 1).load_state_dict(refined.state_dict())
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    with pytest.warns(UserWarning, match="made before loading"):
        layer.load_state_dict(refined.state_dict())
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    layer.refine(20)
    with pytest.warns(UserWarning, match=r"no longer trains KANLinear\.spline_weight"):
        optimizer.step()
