import numpy as np
import pytest
import torch

from kanops import models
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.training import Session, score
from kanops.forecast.papers import protocol
from kanops.interpret import prune


def test_itfkan_is_pruned_and_its_formulas_show_the_trend_and_the_periods():
    steps = np.arange(1500.0)[:, None]
    values = 0.02 * steps + np.sin(2 * np.pi * steps / 12) + 0.6 * np.sin(2 * np.pi * steps / 8)
    values += 0.4 * np.random.default_rng(0).normal(size=values.shape)
    benchmark = protocol.long_term(values, (1000, 1250, 1500), 48, 48)
    chosen = preset("itfkan", 1).changed(epochs=6, steps_per_epoch=80, sparsity_weight=1e-4)
    model, x = fit(chosen, benchmark.task, 0, Session()).model, benchmark.test[:8].x
    before = score(model, benchmark.test, "mse")[0]
    rows = prune(model, x, 5e-4, score="coefficients").rows
    assert 0.01 < sum(r.preserved for r in rows) / sum(r.total for r in rows) < 0.7
    assert score(model, benchmark.test, "mse")[0] < 1.02 * before
    (found,) = model.formulas(x)
    unit = values[:1000].std()
    assert found["trend"].terms["t"] * unit == pytest.approx(0.02, rel=0.25)
    assert {term[4:] for term in found["seasonal"].terms if term} == {"2πt/12)", "2πt/8)"}


def test_itfkan_has_the_edges_of_the_papers_table_2():
    totals = {
        row.layer: row.total
        for row in prune(models.ITFKAN(96, 96, 1, width=2), torch.randn(4, 96, 1)).rows
    }
    assert [
        totals[f"{kan}_kan.{layer}"]
        for kan in ("trend", "seasonal")
        for layer in ("first", "second")
    ] == [8928, 9216, 8736, 9216]
    assert totals["tf_kan.kan"] == 1377


def test_itfkan_time_frequency_matrix_is_equation_11():
    patches = torch.randn(17)
    shares = (patches @ models.ITFKAN(96, 96, 1).tf_kan.waves).view(17, 9)
    turns = torch.exp(2j * torch.pi * torch.arange(17).unsqueeze(1) * torch.arange(9) / 17)
    torch.testing.assert_close(
        shares, (torch.fft.rfft(patches, norm="ortho") * turns).real, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize(("lookback", "averaged"), [(96, 25), (12, 13)])
def test_the_trend_is_a_moving_average_of_25_steps_at_most(lookback, averaged):
    smoother = models.ITFKAN(lookback, 4, 1).smoother
    assert float(smoother[lookback // 2, lookback // 2]) == pytest.approx(1 / averaged)
