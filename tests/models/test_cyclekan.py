import pytest
from support.toy_series import fitted, seasonal

from kanops import models
from kanops.forecast.learning.training import score


def test_cyclekan_starts_at_least_squares_with_an_mlp_twin_of_its_size():
    trained, benchmark = fitted("cyclekan", seasonal(), epochs=0)
    assert (
        trained.settings["periods"] == [12] and score(trained.model, benchmark.test, "mse")[0] < 0.1
    )
    kan, mlp = (
        sum(p.numel() for p in models.CycleKAN(96, 336, 7, correction=c).parameters())
        for c in ("kan", "mlp")
    )
    assert mlp == pytest.approx(kan, rel=0.01)
