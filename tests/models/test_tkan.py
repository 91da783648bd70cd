import torch
from support.toy_series import fitted, seasonal

from kanops import models


def test_tkans_grids_follow_the_data():
    moved, fixed = (fitted("tkan", seasonal(), grid_epochs=n)[0].model for n in (5, 0))
    start = models.TKAN(24, 6, 3).kan.layers[0].grid
    assert torch.equal(fixed.kan.layers[0].grid, start)
    assert not torch.allclose(moved.kan.layers[0].grid, start, atol=0.1)


def test_tkan_has_the_papers_widths():
    for model, widths in (
        (models.TKAN(84, 21, 14), [(84, 5), (5, 21)]),
        (models.MTKAN(84, 21, 14), [(420, 5), (5, 105)]),
    ):
        assert [(layer.in_features, layer.out_features) for layer in model.kan.layers] == widths


def test_tkan_is_pruned_between_its_two_trainings():
    assert (fitted("tkan", seasonal())[0].model.kan.layers[0].edge_mask == 0).any()
