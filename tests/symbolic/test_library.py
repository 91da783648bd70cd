import sympy
import torch
from support.networks import F64

import kanops
from kanops.interpret import Function, formula, symbolize


def test_users_extend_the_library():
    layer, x = (
        kanops.KANLinear(1, 1, 40, scale_base=0, grid_range=(-3, 3), **F64),
        torch.linspace(-3, 3, 200, **F64)[:, None],
    )
    layer.spline_weight.data.copy_(torch.erf(layer.grid[0, 2:-2]))
    symbolic = symbolize(layer, x, extra=[Function("erf", torch.erf, sympy.erf)])
    assert symbolic.report.functions == {"erf": 1} and formula(symbolic)[0].has(sympy.erf)
