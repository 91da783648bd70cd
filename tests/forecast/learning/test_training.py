from support.benchmark_data import VALUES

from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.recipe import Recipe, rate_factor
from kanops.forecast.learning.training import Session, score
from kanops.forecast.papers import protocol


def test_warm_up_early_stopping_and_the_time_cap():
    recipe = Recipe(warmup_epochs=2, schedule="halve")
    assert [rate_factor(recipe, epoch) for epoch in (0.5, 1, 2.5)] == [0.25, 0.5, 0.25]
    task = protocol.long_term(VALUES, (600, 800, 900), 8, 4).task
    trained = fit(preset("linear", 2).changed(epochs=99, rate=0.3, patience=2), task, 0, Session())
    history = trained.history
    assert len(history.validation) == history.best_epoch + 3 < 99
    assert score(trained.model, task.validation, "mse") == [min(history.validation)]
    assert fit(preset("linear", 2).changed(max_seconds=0), task, 0, Session()).history.capped
