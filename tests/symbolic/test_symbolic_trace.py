import numpy as np
import pytest
import sympy
import torch
from harness import FAMILIES, make, scramble
from support.networks import EVERY, F64

import kanops
from kanops import models
from kanops.interpret import formula, symbolize


def evaluate(formulas, x):
    function = sympy.lambdify(formulas.symbols, list(formulas), cse=True)
    columns = function(*x.flatten(1).T.numpy())
    return torch.tensor(np.stack([np.broadcast_to(c, len(x)) for c in columns], 1).astype(float))


SMALL = {
    **{name: EVERY[name] for name in (*FAMILIES[:-1], "batch-norm", "groups")},
    "mixture": lambda: make("mixture", 3, 1),
    "mixture-top1": lambda: make("mixture-top1", 3, 2),
    "products": lambda: scramble(kanops.KAN([3, [1, 1], 1])),
    "rmok": lambda: models.RMoK(4, 2, 2),
    "mmk": lambda: models.MMK(2, 1, 1, hidden=[2], experts=["taylor", "jacobi"]),
    "itfkan": lambda: models.ITFKAN(4, 1, 1, width=1, patch=2, stride=2, frequencies=[1]),
    "timekan": lambda: models.TimeKAN(3, 1, 2, patch_sizes=[2], hidden=1, head_hidden=1),
    "mtkan": lambda: models.MTKAN(3, 2, 3, hidden=2, group=2),
    "cyclekan": lambda: scramble(models.CycleKAN(4, 2, 2, periods=[3], hidden=2)),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_formula_equals_the_symbolic_module(name):
    model = SMALL[name]().double().eval()
    forecaster = hasattr(model, "lookback")
    shape = (model.lookback, model.channels) if forecaster else getattr(model, "input_shape", (3,))
    x, others = torch.randn(300, *shape, **F64), torch.randn(6, *shape, **F64)
    symbolic = symbolize(model, (x, torch.ones(300).long()) if forecaster else x, min_r2=0.9)
    expected = symbolic(others, torch.ones(6).long()) if forecaster else symbolic(others)
    torch.testing.assert_close(evaluate(formula(symbolic), others), expected.flatten(1))
