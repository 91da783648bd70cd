import numpy as np
import pytest
from support.daily_series import daily, fit, weekly


@pytest.mark.parametrize("place", [-1, -2, -30])
def test_a_lone_spike_is_set_aside_and_noted(place, capsys):
    values = weekly(307)
    values[300 + place] = 1000
    table = fit(daily(values[:300])).predict()
    np.testing.assert_allclose(table["forecast"], values[300:], atol=8)
    assert "1 lone outlier of 'y'; the latest is 1000" in capsys.readouterr().err


def test_a_shift_of_level_is_followed(capsys):
    values = weekly(307) + 300 * (np.arange(307) >= 290)
    assert fit(daily(values[:300])).predict()["forecast"].mean() > 330
    assert "outlier" not in capsys.readouterr().err
