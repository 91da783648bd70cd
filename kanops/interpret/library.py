"""The functions f that an edge may become, as c f(a x + b) + d."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Function:
    """`evaluate` acts on tensors and `expression` on SymPy expressions.

    Each unit of `complexity` must be earned by a residual e times smaller. With `positive`, the
    argument keeps clear of zero over the data, as a pole or a logarithm needs.

    Args:
        name: For reports and for `library`.
        evaluate: Elementwise and differentiable.
        expression: The same function.
        complexity: See above.
        positive: See above.
    """

    name: str
    evaluate: Callable[[Tensor], Tensor]
    expression: Callable[[Any], Any]
    complexity: float = 3.0
    positive: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        if LIBRARY.get(self.name) is self:  # by name, since lambdas do not pickle
            return _built_in, (self.name,)
        return Function, (self.name, self.evaluate, self.expression, self.complexity, self.positive)


def _built_in(name: str) -> Function:
    return LIBRARY[name]


def _sympy(name: str, argument: Any) -> Any:
    from kanops.interpret.calls import call  # SymPy is slow to import, and only formulas need it

    return call(name, argument)


def _power(name: str, exponent: int, complexity: float) -> Function:
    return Function(name, lambda u: u**exponent, lambda u: u**exponent, complexity, exponent < 0)


def _named(name: str, complexity: float) -> Function:
    return Function(name, getattr(torch, name), lambda u: _sympy(name, u), complexity)


# Roots and logarithms take |u|, so that an input far from the data gives a number and not NaN.
LIBRARY = {
    f.name: f
    for f in (
        _power("x", 1, 0),
        _power("x^2", 2, 2),
        _named("exp", 2.5),
        Function(
            "log", lambda u: u.abs().log(), lambda u: _sympy("log", _sympy("Abs", u)), 2.5, True
        ),
        _power("1/x", -1, 3),
        Function(
            "sqrt", lambda u: u.abs().sqrt(), lambda u: _sympy("sqrt", _sympy("Abs", u)), 3, True
        ),
        Function("abs", torch.abs, lambda u: _sympy("Abs", u), 3),
        _power("x^3", 3, 3.5),
        _named("sin", 3.5),
        _named("tanh", 3.5),
        _power("1/x^2", -2, 4),
        _power("x^4", 4, 4),
        Function("gaussian", lambda u: (-u * u).exp(), lambda u: _sympy("exp", -(u**2)), 4),
        _named("atan", 4.5),
    )
}


def resolve(library: Iterable[str | Function] | None, extra: Iterable[Function]) -> list[Function]:
    functions = []
    for entry in [*(LIBRARY if library is None else library), *extra]:
        if not isinstance(entry, Function) and entry not in LIBRARY:
            raise ValueError(
                f"the library takes a Function or one of {list(LIBRARY)}; got {entry!r}"
            )
        functions.append(entry if isinstance(entry, Function) else LIBRARY[entry])
    if not functions:
        raise ValueError("the library is empty")
    return sorted(functions, key=lambda f: f.complexity)
