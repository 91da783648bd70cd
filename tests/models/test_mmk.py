from pathlib import Path

import pytest
import torch

from kanops import models
from kanops.models import baselines


def test_two_ranks_agree_on_batch_norm(torchrun):
    assert torchrun(Path(__file__).parents[1] / "two_rank_training.py").stdout.count("agree") == 2


def test_pre_sampling_keeps_the_first_loss_near_a_linear_models():
    series = torch.distributions.StudentT(2.5).sample((3000, 3))
    x, y = series.unfold(0, 120, 12).mT.split([96, 24], 1)
    for seed in range(10):
        torch.manual_seed(seed)
        model = models.MMK(96, 24, 3)
        model.initialize(x, y, torch.zeros(len(x)))
        ratio = (model(x) - y).square().mean() / (
            baselines.Linear(96, 24, 3)(x) - y
        ).square().mean()
        assert 0.7 < ratio < 1.3


def test_pre_sampling_gives_each_expert_a_third_of_its_inputs_variance():
    x = torch.distributions.StudentT(2.5).sample((2000, 96, 1))
    for pre_sampling in (True, False):
        model = models.MMK(96, 200, 1, hidden=[], pre_sampling=pre_sampling)
        model.initialize(x, x, torch.zeros(len(x)))
        rows = model.revin(x[..., 0].unsqueeze(1)).values[:, 0]
        shares = [float(expert(rows).var().detach()) for expert in model.head.experts]
        assert (shares == pytest.approx([1 / 3] * 4, rel=0.15)) == pre_sampling
