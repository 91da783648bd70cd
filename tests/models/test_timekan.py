import pytest

from kanops import models


def test_timekan_has_an_mlp_twin_of_its_size():
    kan, mlp = (
        sum(p.numel() for p in models.TimeKAN(96, 96, 7, mlp=m).parameters())
        for m in (False, "equal")
    )
    assert mlp == pytest.approx(kan, rel=0.05)
