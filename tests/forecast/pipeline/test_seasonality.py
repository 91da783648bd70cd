import numpy as np
import pytest
from support.daily_series import noise

from kanops.forecast.pipeline.seasonality import Memory, fit_season

MEMORY = Memory(0.9, 0.85)


@pytest.mark.parametrize(("period", "rows"), [(7, 30), (12, 41), (24, 40)])
def test_an_exact_season_on_a_line_is_continued(period, rows):
    shape = noise(period) - noise(period).mean()
    values = np.resize(shape, rows + period)
    found = fit_season(values[:rows] + 0.5 * np.arange(rows), [period], MEMORY)
    np.testing.assert_allclose(found, values[rows:], atol=1e-6)


def test_many_cycles_of_noise_have_no_season():
    assert not any(fit_season(noise(700, seed), [7], MEMORY).any() for seed in range(10))


def test_few_cycles_of_noise_have_a_faint_one():
    assert fit_season(noise(700), [24, 168], MEMORY).std() < 0.15  # A plain mean would leave 0.5.


def test_a_year_of_weeks_keeps_its_phase():
    wave = np.sin(2 * np.pi * np.arange(1100) * 7 / 365.25)
    np.testing.assert_allclose(fit_season(wave[:-52], [52], MEMORY), wave[-52:], atol=0.04)


def test_one_odd_cycle_does_not_shape_the_season():
    values = np.resize([3.0, -1, -2, 0], 48) + 0.1 * noise(48)
    values[-7] += 12
    np.testing.assert_allclose(fit_season(values, [4], MEMORY), [3, -1, -2, 0], atol=0.5)


def test_the_day_inside_the_week_follows_the_last_days():
    day = np.sin(2 * np.pi * np.arange(840) / 24)
    values = day * np.where(np.arange(840) < 744, 1, 2)
    assert fit_season(values, [24, 168], Memory(0.9, 0.5))[:24].max() > 1.7
