"""The functions f that an edge may become, as c f(a x + b) + d."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

POWERS = {"x": 1, "x^2": 2, "x^3": 3, "x^4": 4, "1/x": -1, "1/x^2": -2}
BOUNDED = ("sin", "tanh", "atan", "gaussian")

_LARGEST_MOVED_EXPONENT = 30  # Moving more of an exponent into c could leave float32's range.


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

    Examples:
        >>> import sympy
        >>> erf = kanops.interpret.Function("erf", torch.erf, sympy.erf)
        >>> model, x = kanops.KAN([1, 1]), torch.randn(100, 1)
        >>> kanops.interpret.symbolize(model, x, library=[erf], min_r2=0).report.functions
        {'erf': 1}
    """

    name: str
    evaluate: Callable[[Tensor], Tensor]
    expression: Callable[[Any], Any]
    complexity: float = 3.0
    positive: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        if LIBRARY.get(self.name) is self:  # It goes by its name, since lambdas do not pickle.
            return _built_in, (self.name,)
        return Function, (self.name, self.evaluate, self.expression, self.complexity, self.positive)


def _built_in(name: str) -> Function:
    """Pickles name this function."""
    return LIBRARY[name]


def _call(name: str, argument: Any) -> Any:
    from kanops.symbolic.sympy_functions import call

    return call(name, argument)


def _power(name: str, complexity: float) -> Function:
    exponent = POWERS[name]
    return Function(
        name, lambda u: u**exponent, lambda u: u**exponent, complexity, positive=exponent < 0
    )


def _named(name: str, complexity: float) -> Function:
    return Function(name, getattr(torch, name), lambda u: _call(name, u), complexity)


def _of_magnitude(name: str, complexity: float) -> Function:
    """It takes |u|, so that an input far from the data gives a number and not NaN."""
    evaluate = getattr(torch, name)
    return Function(
        name,
        lambda u: evaluate(u.abs()),
        lambda u: _call(name, _call("Abs", u)),
        complexity,
        positive=True,
    )


# A function is the more complex the rarer it is in laws, and the more shapes it can imitate.
LIBRARY = {
    function.name: function
    for function in (
        _power("x", complexity=0),
        _power("x^2", complexity=2),
        _named("exp", complexity=2.5),
        _of_magnitude("log", complexity=2.5),
        _power("1/x", complexity=3),
        _of_magnitude("sqrt", complexity=3),
        Function("abs", torch.abs, lambda u: _call("Abs", u), complexity=3),
        _power("x^3", complexity=3.5),
        _named("sin", complexity=3.5),
        _named("tanh", complexity=3.5),
        _power("1/x^2", complexity=4),
        _power("x^4", complexity=4),
        Function(
            "gaussian", lambda u: (-u * u).exp(), lambda u: _call("exp", -(u**2)), complexity=4
        ),
        _named("atan", complexity=4.5),
    )
}


def resolve(library: Iterable[str | Function] | None, extra: Iterable[Function]) -> list[Function]:
    """Returns the functions that a caller's arguments name, from the simplest."""
    functions = []
    for entry in [*(LIBRARY if library is None else library), *extra]:
        if isinstance(entry, Function):
            functions.append(entry)
        elif entry in LIBRARY:
            functions.append(LIBRARY[entry])
        else:
            raise ValueError(
                f"the library takes a Function or one of {list(LIBRARY)}; got {entry!r}"
            )
    if not functions:
        raise ValueError("the library is empty")
    return sorted(functions, key=lambda function: function.complexity)


def normalize(name: str, coefficients: Tensor) -> Tensor:
    """Rewrites (..., 4) coefficients with a = 1, a > 0 or b = 0, where the function allows."""
    a, b, c, d = coefficients.unbind(-1)
    one = torch.ones_like(a)
    sign = a.sign()
    if name == "x":
        found = (one, 0 * b, c * a, d + c * b)
    elif name in POWERS:
        found = (one, b / a, c * a ** POWERS[name], d)
    elif name in ("abs", "sqrt"):
        found = (one, b / a, c * a.abs() ** (1 if name == "abs" else 0.5), d)
    elif name == "log":
        found = (one, b / a, c, d + c * a.abs().log())
    elif name == "exp":
        moved = torch.where(b.abs() <= _LARGEST_MOVED_EXPONENT, b, 0)
        found = (a, b - moved, c * moved.exp(), d)
    elif name == "sin":
        half_turns = (sign * b / math.pi).round()
        flip = 1 - 2 * (half_turns % 2)
        found = (a.abs(), sign * b - math.pi * half_turns, c * sign * flip, d)
    elif name in ("tanh", "atan"):
        found = (a.abs(), sign * b, c * sign, d)
    elif name == "gaussian":
        found = (a.abs(), sign * b, c, d)
    else:
        return coefficients
    normal = torch.stack(found, -1)
    return torch.where(normal.isfinite().all(-1, keepdim=True), normal, coefficients)
