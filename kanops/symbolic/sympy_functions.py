"""SymPy function calls that stay cheap when their arguments are whole layers."""

from typing import Any

import sympy


class tanh(sympy.tanh):
    """SymPy's own splits its argument into real and imaginary parts, at exponential cost.

    Pickled formulas name this class.
    """

    def _eval_is_real(self) -> bool | None:
        return self.args[0].is_real or None

    _eval_is_finite = _eval_is_real


def _is_affine(expression: Any) -> bool:
    terms = sympy.Add.make_args(expression)
    return all(factor.is_Atom for term in terms for factor in sympy.Mul.make_args(term))


def call(name: str, argument: Any) -> Any:
    function = tanh if name == "tanh" and not _is_affine(argument) else getattr(sympy, name)
    # Evaluating would search a large argument for special values.
    return function(argument, evaluate=False)
