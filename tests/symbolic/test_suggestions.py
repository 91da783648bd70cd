import pytest
import sympy
import torch
from support.fitted_networks import fitted

from kanops import interpret


def test_steering():
    model, x, y = fitted(lambda a, b, c: torch.tanh(2 * a) + b + c)
    ranked = interpret.suggest(model, x, edge := ("layers.0", 0, 0))
    assert ranked[0].function == "tanh" and ranked[0].r2 > 0.9999 and len(ranked) > 8
    symbolic = interpret.symbolize(model, x, y, fixed={edge: "sin", ("layers.0", 0, 2): "0"})
    found = interpret.formula(symbolic, "abc")[0]
    assert found.has(sympy.sin) and {s.name for s in found.free_symbols} == {"a", "b"}
    for wrong, cause in ((("layers.0", 1, 0), "no edge"), (("first", 0, 0), "no kanops layer")):
        with pytest.raises(ValueError, match=cause):
            interpret.symbolize(model, x, fixed={wrong: "x"})
