import pytest
import sympy
import torch

import kanops
from kanops.symbolic.module_expressions import _gate_expressions


def test_a_gates_formula_breaks_ties_as_the_gate_does():
    mixture = kanops.MixtureOfKAN(1, 1, ["linear"] * 3, top_k=2, noisy=False)
    x = sympy.Symbol("x")
    shares = [float(share.subs(x, 0).doit()) for share in _gate_expressions(mixture, [x])]
    assert shares == pytest.approx(mixture.gates(torch.zeros(1)).tolist())
    assert shares == [0.5, 0.5, 0]
