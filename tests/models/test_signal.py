import torch

from kanops.models import signal


def test_periods_are_found_and_not_invented():
    steps = torch.arange(6000.0).unsqueeze(1)
    walk = torch.randn(6000, 2).cumsum(0)
    assert signal.find_periods(walk) == signal.find_periods(torch.ones(99, 1)) == []
    cycles = 3 * torch.sin(2 * torch.pi * steps / 24) + (steps % 7 == 0)
    assert sorted(signal.find_periods(0.3 * walk + cycles)) == [7, 24]
