import numpy as np
from support.daily_series import noise, weekly

from kanops.forecast.pipeline.rolling_origins import replay_origins

STEPS = np.arange(200, 300)


def replay(values, network):
    return replay_origins(values, 0, [7], 5, STEPS, network)


def test_no_forecast_depends_on_what_came_after_it():
    values = weekly(300)
    network = 100 + noise((100, 5))
    for cut in (213, 250, 277):
        changed = np.where(np.arange(300) < cut, values, 100)
        before, after = replay(values, network), replay(changed, network)
        np.testing.assert_array_equal(before.combined[: cut - 199], after.combined[: cut - 199])
        assert before.network_share != after.network_share


def test_a_good_network_earns_its_share():
    values = weekly(305)
    oracle = values[STEPS[:, None] + np.arange(5)] + 0.2 * noise((100, 5))
    found = replay(values[:300], oracle)
    assert found.network_share > 0.9 and np.isclose(found.weights.sum(), 1)
    assert np.abs(found.combined - oracle)[-1].max() < np.abs(found.without_network - oracle).max()
    assert replay(values[:300], oracle + 30).network_share < 0.01
